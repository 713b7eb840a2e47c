//! `mcptt-relay manpage` and `mcptt-relay completions`, for packagers.

use std::io::{self, Write};

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

/// One page for the command and all its subcommands.
pub fn manpage(command: Command) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let (page, out) = (Man::new(command.clone()), &mut io::stdout());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    describe_subcommands(&command, out)?;
    page.render_extra_section(out)?;
    Ok(page.render_version_section(out)?)
}

fn describe_subcommands(parent: &Command, out: &mut impl Write) -> Result<()> {
    for command in parent.get_subcommands() {
        if command.has_subcommands() {
            describe_subcommands(command, out)?;
            continue;
        }
        let (page, mut roff) = (Man::new(command.clone()), Vec::new());
        page.render_description_section(&mut roff)?;
        page.render_options_section(&mut roff)?;
        writeln!(
            out,
            ".SS \"{}\"",
            command.get_bin_name().unwrap_or_default()
        )?;
        String::from_utf8(roff)?
            .lines()
            .filter(|line| !line.starts_with(".SH"))
            .try_for_each(|line| writeln!(out, "{line}"))?;
    }
    Ok(())
}

pub fn completions(mut command: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, env!("CARGO_PKG_NAME"), &mut script);
    Ok(io::stdout().write_all(&script)?)
}
