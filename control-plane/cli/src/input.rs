//! What the command line reads from standard input: secrets, and answers to its questions.

use std::io::IsTerminal;

use tenantry_tenant_schema::Secret;

use crate::output::Failure;

pub fn has_terminal() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

fn read_line() -> std::io::Result<String> {
    std::io::stdin().lines().next().unwrap_or(Ok(String::new()))
}

/// Standard input keeps a password out of the list of processes.
pub fn read_if_dash(url: &mut Secret) -> Result<(), Failure> {
    if url.expose() == "-" {
        *url = read_line()?.into();
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Password {
    /// Read a password from the first line of standard input
    #[arg(long)]
    password_stdin: bool,
}

impl Password {
    pub fn read(&self) -> Result<Option<Secret>, Failure> {
        self.password_stdin.then(read_secret).transpose()
    }
}

pub fn read_secret() -> Result<Secret, Failure> {
    if std::io::stdin().is_terminal() {
        return Err(Failure::new("would_echo", "a password that is typed here would show on the screen")
            .help("pipe it in: read -rs PASSWORD && echo \"$PASSWORD\" | tenantry …"));
    }
    Ok(read_line()?.into())
}

pub fn ask(question: &str) -> Result<(), Failure> {
    eprint!("{question} [y/N] ");
    require_answer(&["y", "yes"])
}

fn require_answer(wanted: &[&str]) -> Result<(), Failure> {
    let answer = read_line()?;
    let agreed = wanted.iter().any(|word| answer.trim().eq_ignore_ascii_case(word));
    if agreed { Ok(()) } else { Err(Failure::new("unconfirmed", "nothing was changed")) }
}

/// For commands that destroy something.
#[derive(clap::Args)]
pub struct Confirmation {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    pub fn is_given(&self) -> bool {
        self.yes
    }

    /// On a terminal, has the operator type `name`. Anywhere else only `--yes` will do.
    pub fn ask(&self, consequence: &str, name: &str) -> Result<(), Failure> {
        if self.yes {
            return Ok(());
        }
        if !has_terminal() {
            return Err(Failure::new("unconfirmed", format!("this would {consequence}")).help("add --yes to confirm"));
        }
        eprint!("This will {consequence}. Type {name} to confirm: ");
        require_answer(&[name])
    }
}
