//! The comparison's figures, as a table and as a plot.

use comfy_table::{Table, presets};
use serde::Serialize;

use crate::measure::{Case, Figures};

/// Medians over the rounds.
#[derive(Serialize)]
pub struct Row {
    work: String,
    clients: usize,
    system: String,
    per_second: f64,
    least: f64,
    most: f64,
    p50_us: f64,
    p99_us: f64,
    cpu_us: f64,
    peak_mib: f64,
    /// For each transaction.
    pub own_syncs: Option<f64>,
    pub server_syncs: Option<f64>,
}

impl Row {
    pub fn new(case: &Case, runs: &[Figures]) -> Self {
        let ranked = |rank: usize, figure: fn(&Figures) -> f64| {
            let mut all: Vec<_> = runs.iter().map(figure).collect();
            all.sort_by(f64::total_cmp);
            (all[rank] * 10.0).round() / 10.0
        };
        let middle = runs.len() / 2;
        Self {
            work: case.work.clone(),
            clients: case.clients,
            system: case.system.clone(),
            per_second: ranked(middle, |it| it.per_second),
            least: ranked(0, |it| it.per_second),
            most: ranked(runs.len() - 1, |it| it.per_second),
            p50_us: ranked(middle, |it| it.p50_us),
            p99_us: ranked(middle, |it| it.p99_us),
            cpu_us: ranked(middle, |it| it.cpu_us),
            peak_mib: ranked(middle, |it| it.peak_kib / 1024.0),
            own_syncs: None,
            server_syncs: None,
        }
    }
}

pub fn table(rows: &[Row]) -> String {
    let mut table = Table::new();
    let head = [
        "Work",
        "Clients",
        "System",
        "A second",
        "Spread",
        "p50 µs",
        "p99 µs",
        "CPU µs",
        "MiB",
        "Own syncs",
        "Server syncs",
    ];
    table.load_style(presets::ASCII_MARKDOWN).set_header(head);
    for it in rows {
        let (whole, syncs) = (
            |figure: f64| format!("{figure:.0}"),
            |count: Option<f64>| count.map_or(String::new(), |it| format!("{it:.2}")),
        );
        let names = [
            it.work.clone(),
            it.clients.to_string(),
            it.system.clone(),
            whole(it.per_second),
            format!("{:.0}–{:.0}", it.least, it.most),
        ];
        let costs = [
            whole(it.p50_us),
            whole(it.p99_us),
            format!("{:.1}", it.cpu_us),
            whole(it.peak_mib),
            syncs(it.own_syncs),
            syncs(it.server_syncs),
        ];
        table.add_row(names.into_iter().chain(costs));
    }
    table.to_string()
}

/// One group of bars for each case that has peers, each group to its own scale.
pub fn plot(rows: &[Row]) -> String {
    let (mut shapes, mut y) = (Vec::new(), 0);
    for group in
        rows.chunk_by(|a, b| (&a.work, a.clients) == (&b.work, b.clients)).filter(|it| it.len() > 2)
    {
        let (Row { work, clients, .. }, scale) =
            (&group[0], 470.0 / group.iter().map(|it| it.most).fold(1.0, f64::max));
        y += 28;
        shapes.push(format!(r#"<text x="10" y="{y}" font-weight="bold">{work}, {clients} at once: transactions a second</text>"#));
        for Row { system, per_second, least, most, .. } in group {
            let colour = match &**system {
                "dtm" => "#1766c2",
                "limit" => "#d5d9df",
                _ => "#8a94a3",
            };
            y += 18;
            let (top, width, from, to) =
                (y - 11, per_second * scale, 80.0 + least * scale, 80.0 + most * scale);
            shapes.push(format!(
                r#"<text x="10" y="{y}">{system}</text><rect x="80" y="{top}" width="{width:.0}" height="14" fill="{colour}"/><path d="M{from:.0} {}H{to:.0}" stroke="black"/><text x="{:.0}" y="{y}">{per_second:.0}</text>"#,
                y - 4,
                to + 6.0
            ));
        }
    }
    let size = format!(r#"width="620" height="{}""#, y + 14);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} font-family=\"sans-serif\" font-size=\"12\">\n<rect {size} fill=\"white\"/>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}
