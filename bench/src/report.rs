//! The comparison's figures, as a table and as a plot.

use comfy_table::{ColumnConstraint, Table, presets};
use serde::Serialize;

use crate::contender::{JOB_PEERS, PEERS};
use crate::jobs::MILLION;
use crate::measure::{Case, Figures};

/// One case's figures in each round.
pub struct Series {
    pub case: Case,
    pub slices: Vec<Figures>,
}

/// A case's rate divided by another's in the same round.
#[derive(Serialize)]
struct Ratio {
    to: String,
    median: f64,
    lower_quartile: f64,
    upper_quartile: f64,
}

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
    /// To the peer with the best median, to the limit, to an outbox by hand, and to the same system
    /// of another build, if they ran too. With no other build, the baseline of `dtm-million` is `dtm`.
    to_best_peer: Option<Ratio>,
    to_limit: Option<Ratio>,
    to_by_hand: Option<Ratio>,
    to_baseline: Option<Ratio>,
}

impl Series {
    /// The value that this `share` of the rounds stay under.
    fn quantile(&self, share: f64, figure: fn(&Figures) -> f64) -> f64 {
        (quantile(self.slices.iter().map(figure), share) * 10.0).round() / 10.0
    }

    fn rate(&self) -> f64 {
        self.quantile(0.5, |it| it.per_second)
    }

    fn ratio_to(&self, other: &Self) -> Ratio {
        let ratios =
            || self.slices.iter().zip(&other.slices).map(|(a, b)| a.per_second / b.per_second);
        let at = |share| (quantile(ratios(), share) * 1e3).round() / 1e3;
        Ratio {
            to: other.case.label(),
            median: at(0.5),
            lower_quartile: at(0.25),
            upper_quartile: at(0.75),
        }
    }
}

fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut all = Vec::from_iter(values);
    all.sort_by(f64::total_cmp);
    let place = (all.len() - 1) as f64 * share;
    all[place.floor() as usize].midpoint(all[place.ceil() as usize])
}

impl Row {
    /// `all` took turns with `series`.
    pub fn new(series: &Series, all: &[Series]) -> Self {
        let Case { work, clients, system, baseline } = series.case.clone();
        // Variants of a work are compared with the work itself.
        let plain = match &*work {
            "decider" | "two-services" => "postgres",
            work => work.trim_end_matches("-shared-log"),
        };
        let others = || all.iter().filter(|it| it.case.work == plain);
        let peers = others()
            .filter(|it| PEERS.iter().chain(&JOB_PEERS).any(|peer| *peer == it.case.system));
        let best = peers.max_by(|a, b| a.rate().total_cmp(&b.rate()));
        let to = |name| others().find(|it| it.case.system == name).map(|it| series.ratio_to(it));
        let twins = all.iter().filter(|it| it.case.work == work && it.case.system == system);
        let twin = twins.filter(|_| baseline.is_none()).find(|it| it.case.baseline.is_some());
        Self {
            to_best_peer: best.map(|best| series.ratio_to(best)),
            to_limit: to("limit"),
            to_by_hand: to("by-hand"),
            to_baseline: match &*system {
                MILLION if twin.is_none() => to("dtm"),
                _ => twin.map(|twin| series.ratio_to(twin)),
            },
            work,
            clients,
            system: series.case.label(),
            per_second: series.rate(),
            least: series.quantile(0.0, |it| it.per_second),
            most: series.quantile(1.0, |it| it.per_second),
            p50_us: series.quantile(0.5, |it| it.p50_us),
            p99_us: series.quantile(0.5, |it| it.p99_us),
            cpu_us: series.quantile(0.5, |it| it.cpu_us),
            peak_mib: series.quantile(1.0, |it| it.peak_kib / 1024.0),
            own_syncs: None,
            server_syncs: None,
        }
    }
}

impl std::fmt::Display for Ratio {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2} ({:.2}–{:.2})", self.median, self.lower_quartile, self.upper_quartile)
    }
}

pub fn table(rows: &[Row]) -> String {
    let mut table = Table::new();
    let head = [
        "Work",
        "Clients",
        "System",
        "A second",
        "To the best peer",
        "To the limit",
        "To by-hand",
        "To the baseline",
        "p50 µs",
        "p99 µs",
        "CPU µs",
        "MiB",
        "Own syncs",
        "Server syncs",
    ];
    table.load_style(presets::ASCII_MARKDOWN).set_header(head);
    let mut is_filled = head.map(|_| false);
    for it in rows {
        let (whole, syncs) = (
            |figure: f64| format!("{figure:.0}"),
            |count: Option<f64>| count.map_or(String::new(), |it| format!("{it:.2}")),
        );
        let names =
            [it.work.clone(), it.clients.to_string(), it.system.clone(), whole(it.per_second)];
        let ratios = [&it.to_best_peer, &it.to_limit, &it.to_by_hand, &it.to_baseline]
            .map(|ratio| ratio.as_ref().map(ToString::to_string).unwrap_or_default());
        let costs = [
            whole(it.p50_us),
            whole(it.p99_us),
            format!("{:.1}", it.cpu_us),
            whole(it.peak_mib),
            syncs(it.own_syncs),
            syncs(it.server_syncs),
        ];
        let cells = Vec::from_iter(names.into_iter().chain(ratios).chain(costs));
        is_filled.iter_mut().zip(&cells).for_each(|(is, cell)| *is |= !cell.is_empty());
        table.add_row(cells);
    }
    for (place, column) in table.column_iter_mut().enumerate() {
        if !is_filled[place] {
            column.set_constraint(ColumnConstraint::Hidden);
        }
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
                name if name.starts_with("dtm") => "#1766c2",
                "limit" | "bare" | "by-hand" => "#d5d9df",
                _ => "#8a94a3",
            };
            y += 18;
            let (top, width, from, to) =
                (y - 11, per_second * scale, 135.0 + least * scale, 135.0 + most * scale);
            shapes.push(format!(
                r#"<text x="10" y="{y}">{system}</text><rect x="135" y="{top}" width="{width:.0}" height="14" fill="{colour}"/><path d="M{from:.0} {}H{to:.0}" stroke="black"/><text x="{:.0}" y="{y}">{per_second:.0}</text>"#,
                y - 4,
                to + 6.0
            ));
        }
    }
    let size = format!(r#"width="660" height="{}""#, y + 14);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} font-family=\"sans-serif\" font-size=\"12\">\n<rect {size} fill=\"white\"/>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}
