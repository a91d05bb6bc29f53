//! The socket and HTTP plumbing that Riffle's servers and players share.
