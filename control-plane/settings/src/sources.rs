//! Settings that come from files: `tenantry.toml`, and secrets in the files that `TENANTRY_…_FILE` names.
//!
//! They become flags, in memory alone, so that clap checks and combines them as it does any other.

use std::{
    env,
    error::Error,
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{
    Arg, ArgMatches, Command,
    builder::{BoolishValueParser, ValueParser},
    error::ContextKind,
    parser::ValueSource,
};
use tenantry_migrations::Finding;

use crate::toml_file::{self, Entry, Problem};

const DEFAULT_FILE: &str = "tenantry.toml";
const SERVERS: [&str; 2] = ["serve", "dev"];

/// The flags to add to a command line, for the settings that neither it nor a variable gives.
pub fn flags_from_files(cli: fn() -> Command, line: &[OsString]) -> Result<Vec<OsString>, Vec<Finding>> {
    if !line.iter().any(|word| SERVERS.iter().any(|server| word == server)) {
        return Ok(Vec::new());
    }
    let mut lenient = cli().ignore_errors(true);
    let matches = lenient.try_get_matches_from_mut(line).ok();
    let chosen = matches.as_ref().and_then(ArgMatches::subcommand).filter(|(name, _)| SERVERS.contains(name));
    let Some((name, matches)) = chosen else { return Ok(Vec::new()) };

    let mut flags = Vec::new();
    let mut open = Vec::new();
    for setting in settings_of(&lenient, name) {
        let has_variable = setting.get_env().and_then(env::var_os).is_some();
        match secret_file(setting) {
            _ if matches.value_source(setting.get_id().as_str()) == Some(ValueSource::CommandLine) => {}
            Some((variable, path)) => {
                let secret = read_secret(&path, has_variable).map_err(|problem| vec![problem.in_file(&variable)])?;
                flags.push(flag(setting, &secret));
            }
            None if has_variable => {}
            None => open.push(setting),
        }
    }

    let path = match matches.get_one::<PathBuf>("config") {
        Some(path) => path.as_path(),
        None if Path::new(DEFAULT_FILE).exists() => {
            flags.push(format!("--config={DEFAULT_FILE}").into());
            Path::new(DEFAULT_FILE)
        }
        None => return Ok(flags),
    };
    let entries = toml_file::read_text(path).and_then(|text| toml_file::parse(&text));
    let entries = entries.map_err(|problem| vec![problem.in_file(path.display())])?;
    // One file serves both commands, and each passes over the other's keys.
    let mut all: Vec<_> = SERVERS.iter().flat_map(|server| settings_of(&lenient, server)).collect();
    all.sort_by_key(|setting| setting.get_id());
    all.dedup_by_key(|setting| setting.get_id());
    let keys = all.iter().map(|setting| setting.get_id().clone()).collect::<Vec<_>>();
    let mut problems = Vec::new();
    for (key, entry) in toml_file::recognise(&entries, &keys, &mut problems) {
        let Some(setting) = open.iter().find(|setting| *setting.get_id() == key) else { continue };
        match flag_from(setting, entry) {
            Ok(flag) => flags.extend(flag),
            Err(problem) => problems.push(problem),
        }
    }
    if problems.is_empty() { Ok(flags) } else { Err(toml_file::findings(path.display(), problems)) }
}

fn settings_of<'a>(cli: &'a Command, server: &str) -> impl Iterator<Item = &'a Arg> + use<'a> {
    let all = cli.find_subcommand(server).into_iter().flat_map(Command::get_arguments);
    all.filter(|setting| !matches!(setting.get_id().as_str(), "config" | "help" | "json"))
}

fn flag(setting: &Arg, value: &str) -> OsString {
    format!("--{}={value}", setting.get_long().unwrap_or_default()).into()
}

/// The variable that names a file with this setting, and that file.
fn secret_file(setting: &Arg) -> Option<(String, PathBuf)> {
    let variable = format!("{}_FILE", setting.get_env().filter(|_| setting.is_hide_env_values_set())?.display());
    let path = env::var_os(&variable).filter(|path| !path.is_empty())?;
    Some((variable, path.into()))
}

/// An error leaves the path out, in case the secret itself has been put in its place.
fn read_secret(path: &Path, has_variable: bool) -> Result<String, Problem> {
    if has_variable {
        return Err(Problem::new(None, "the same variable without _FILE is set too").help("set only one of them"));
    }
    match toml_file::read_text(path)?.trim() {
        "" => Err(Problem::new(None, "is empty").help("put the secret alone in the file")),
        secret => Ok(secret.to_owned()),
    }
}

fn flag_from(setting: &Arg, entry: &Entry) -> Result<Option<OsString>, Problem> {
    if !setting.get_action().takes_values() {
        let is_on = check(BoolishValueParser::new().into(), None, entry.text()?);
        let is_on = is_on.map_err(|_| entry.problem("write true or false"))?.get_one::<bool>("value") == Some(&true);
        return Ok(is_on.then(|| format!("--{}", setting.get_long().unwrap_or_default()).into()));
    }
    let is_list = setting.get_value_names().is_some_and(|names| names.iter().any(|name| name == "LIST"));
    let value = if is_list { entry.list()?.join(",") } else { entry.text()?.to_owned() };
    if is_list && value.is_empty() && setting.get_default_values().is_empty() {
        return Ok(None);
    }
    check(setting.get_value_parser().clone(), setting.get_value_delimiter(), &value).map_err(|error| {
        entry.problem(match (error.source(), error.get(ContextKind::ValidValue)) {
            (Some(cause), _) => cause.to_string(),
            (None, Some(choices)) => format!("write one of {choices}"),
            (None, None) => error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").into(),
        })
    })?;
    Ok(Some(flag(setting, &value)))
}

/// Parses one value alone, so that a fault can be reported with its line.
fn check(parser: ValueParser, delimiter: Option<char>, value: &str) -> Result<ArgMatches, clap::Error> {
    let only = Arg::new("value").long("value").value_parser(parser).value_delimiter(delimiter);
    Command::new("").no_binary_name(true).arg(only).try_get_matches_from([format!("--value={value}")])
}
