"""Commands that serve users: solving, applying, measuring, trimming and stored beams."""
