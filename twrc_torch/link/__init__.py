"""One description of a link, its rules, and building and running its parts."""
