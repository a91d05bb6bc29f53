//! A caching reverse proxy that understands MPEG-DASH.
