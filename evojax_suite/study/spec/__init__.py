"""What to run: from a study file or keywords to checked algorithms and problems."""
