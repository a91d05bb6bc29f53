//! Headless DASH players: ABR rules, playback, QoE and swarms.
