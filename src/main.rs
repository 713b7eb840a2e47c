//! The `mcptt-relay` command.

fn main() -> std::process::ExitCode {
    mcptt_relay::run()
}
