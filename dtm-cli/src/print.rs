//! Writing for people and for scripts. Text from a log or a store never reaches a terminal raw.

use std::io::{IsTerminal, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use comfy_table::{Table, presets};
use dtm_net::internal::ids::Failure;
use dtm_net::internal::report::Bytes;

use crate::args::Common;

pub fn raw(text: &str) -> Result<()> {
    match std::io::stdout().lock().write_all(text.as_bytes()) {
        // A reader that has seen enough changes nothing about what the command finds.
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

pub fn line(text: impl AsRef<str>) -> Result<()> {
    raw(&(plain(text.as_ref()) + "\n"))
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    // JSON itself escapes only the first 32 control characters.
    let escape = |it: char| {
        if it != '\n' && is_unsafe(it) { format!("\\u{:04x}", it as u32) } else { it.into() }
    };
    raw(&(serde_json::to_string_pretty(value)?.chars().map(escape).collect::<String>() + "\n"))
}

pub fn table<const N: usize>(
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(head);
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| plain(&cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    raw(&(table.trim_fmt() + "\n"))
}

/// A titled table, unless it has no rows.
pub fn section<const N: usize>(
    title: &str,
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = Vec::from_iter(rows);
    if rows.is_empty() {
        Ok(())
    } else {
        raw(&format!("\n{title}\n")).and_then(|()| table(head, rows))
    }
}

pub fn fields(fields: &[(&str, String)]) -> Result<()> {
    fields.iter().try_for_each(|(name, value)| line(format!("{name:<12} {value}")))
}

pub fn bytes(Bytes { text, hex }: Bytes) -> String {
    text.unwrap_or_else(|| format!("(hex) {}", hex.unwrap_or_default()))
}

pub fn plain(text: &str) -> String {
    text.chars()
        .map(|it| if is_unsafe(it) { it.escape_default().to_string() } else { it.into() })
        .collect()
}

pub fn clip(text: &str, most: usize) -> String {
    text.char_indices()
        .nth(most)
        .map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}

pub fn or_dash(text: &Option<String>) -> String {
    text.clone().unwrap_or_else(|| "-".into())
}

pub fn age(seconds: f64) -> String {
    let units = [(86_400.0, "d"), (3_600.0, "h"), (60.0, "m")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds >= 2.0 * size).unwrap_or((1.0, "s"));
    format!("{}{unit}", (seconds / size).floor())
}

pub fn time(seconds: f64) -> String {
    // The formatter ends with the year 9999.
    let since = Duration::try_from_secs_f64(seconds.min(2.5e11)).unwrap_or_default();
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string()
}

/// Says what a repair risks, and fails unless the operator agrees.
pub fn confirm(common: &Common, summary: &str, risk: &str) -> Result<()> {
    eprintln!("{}.\nRisk: {}", plain(summary), plain(risk));
    let mut answer = String::new();
    if !common.yes && std::io::stdin().is_terminal() {
        eprint!("Type yes to go on: ");
        std::io::stdin().read_line(&mut answer)?;
    }
    if common.yes || answer.trim().eq_ignore_ascii_case("yes") {
        return Ok(());
    }
    Err(Failure::Refused(
        "nothing was changed; to go on, answer yes at a terminal or pass --yes".into(),
    )
    .into())
}

/// Who runs the command, for the audit record.
pub fn operator() -> String {
    let user = ["SUDO_USER", "USER", "LOGNAME", "USERNAME"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok());
    format!("{} with the dtm command", user.as_deref().unwrap_or("somebody"))
}

/// Control characters, and those that reorder or break a line.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
