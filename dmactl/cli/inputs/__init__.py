"""Files and text that commands read. Imported late, as reading them needs numpy."""
