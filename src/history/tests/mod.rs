//! Records in virtual time, and the files without a relay.

mod files;
mod stories;
