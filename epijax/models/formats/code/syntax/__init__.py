"""From the text of a script, in any of four languages, to one kind of tree."""
