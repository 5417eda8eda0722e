"""Work that outlasts a request. `registry` tracks jobs; each other module is one kind of job."""
