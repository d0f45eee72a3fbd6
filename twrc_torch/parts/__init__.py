"""The boundary between a link and its parts: what each part is, and checks of what it returns."""
