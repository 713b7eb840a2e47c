//! Turning a capture into load.
