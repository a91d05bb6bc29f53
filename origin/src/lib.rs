//! A DASH origin for folders and synthetic catalogues.
