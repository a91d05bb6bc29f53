//! Experiments with origins, proxies and players on shaped links.
