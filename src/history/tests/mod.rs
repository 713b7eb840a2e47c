//! Records in virtual time, and the files without a relay.

mod files;
#[allow(
    dead_code,
    unused_imports,
    reason = "the tests of the floor use the rest"
)]
#[path = "../../proto/floor/tests/scene.rs"]
mod scene;
mod stories;
