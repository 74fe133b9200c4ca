//! One page that needs no other file, with each plot's variants side by side on one scale.

use anyhow::Result;
use weir_files::text::printable;

use super::plot::{Curve, MAX_CURVES, Plot};
use super::sheets::{self, Sheet};
use super::sweep::{Sweep, sweeps};
use crate::measure::BINS;
use crate::results::{FlowResult, FlowSeries, LinkSeries, Results, VariantResult};

const MAX_BAR_CLUSTERS: usize = 64;
const MAX_PLOTTED_LINKS: usize = 4;

const STYLE: &str = "body{font:15px/1.45 sans-serif;color:#222;background:#fff;margin:2em}\
h2{border-bottom:1px solid #ccc;margin-top:1.6em}\
.plots{display:flex;flex-wrap:wrap;gap:6px}svg{max-width:100%;height:auto}\
.sheet{overflow-x:auto;margin:.8em 0}table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
td,th{padding:2px 10px;text-align:right;white-space:nowrap}td:first-child,th:first-child{text-align:left}\
th{border-bottom:1px solid #888}tr:nth-child(even){background:#f4f4f4}";

const KEY: &str = "Throughput counts whole frames as they were sent, and goodput the payload that \
the application can use. The wait is the time in queues, over the whole path. Loss leaves out \
what admission refused. Tables and bars leave out the warm-up; plots over time show it.";

fn escaped(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>\n", escaped(text))
}

fn table(sheet: &Sheet) -> String {
    let rows = sheet.iter().enumerate().map(|(index, row)| {
        let cells = row.iter().map(|cell| element(if index == 0 { "th" } else { "td" }, cell));
        format!("<tr>{}</tr>\n", String::from_iter(cells))
    });
    format!("<div class=sheet><table>\n{}</table></div>\n", String::from_iter(rows))
}

pub fn html(results: &Results) -> Result<String> {
    let names = sheets::flow_names(results);
    let mut page = format!(
        "<!DOCTYPE html>\n<html lang=en>\n<meta charset=utf-8>\n\
         <meta name=viewport content=\"width=device-width\">\n{}<style>{STYLE}</style>\n",
        element("title", &format!("weir sim: {}", results.scenario)),
    );
    page += &element("h1", &results.scenario);
    page += &(element("p", &results.description) + &element("p", KEY));
    page += &against_load(results)?;
    page += &summary(results, &names)?;
    page += &flow_plots(results, &names)?;
    page += &link_plots(results)?;
    page += &element("h2", "Tables");
    for variant in &results.variants {
        page += &element("h3", &sheets::heading(results, variant));
        page.extend(sheets::of_variant(variant).iter().map(table));
    }
    Ok(page + "</html>\n")
}

fn against_load(results: &Results) -> Result<String> {
    let sweeps = sweeps(results);
    if sweeps.is_empty() {
        return Ok(String::new());
    }
    let plots: String = sweeps.iter().map(Sweep::plot).collect::<Result<_>>()?;
    let tables = String::from_iter(sweeps.iter().map(|sweep| table(&sweep.sheet())));
    Ok(element("h2", "Against load") + &format!("<div class=plots>{plots}</div>\n{tables}"))
}

fn summary(results: &Results, names: &[&str]) -> Result<String> {
    let variants = Vec::from_iter(results.variants.iter().map(|variant| variant.variant.as_str()));
    // Only so many colours can be told apart, so they go to whichever are fewer.
    let by_flow = variants.len() <= names.len();
    let (colours, clusters) = if by_flow { (&variants[..], names) } else { (names, &variants[..]) };
    let (colours, clusters) = (first(MAX_CURVES, colours), first(MAX_BAR_CLUSTERS, clusters));
    let bars = |title, y_label, value: fn(&FlowResult) -> f64| {
        let curves = colours.iter().enumerate().map(|(colour, &name)| {
            let points = (0..clusters.len()).filter_map(|cluster| {
                let (variant, flow) = if by_flow { (colour, cluster) } else { (cluster, colour) };
                let flow =
                    results.variants[variant].flows.iter().find(|it| it.name == names[flow])?;
                Some((cluster as f64, value(flow)))
            });
            Curve { name, colour, points: points.collect() }
        });
        Plot { title, x_label: "", y_label, curves: curves.collect() }.bars(clusters)
    };
    let plots = [
        bars("Throughput", "Mbit/s", |flow| flow.throughput_bps / 1e6)?,
        bars("Goodput", "Mbit/s", |flow| flow.goodput_bps / 1e6)?,
        bars("Wait, 99th percentile", "ms", |flow| {
            flow.queue_delay_seconds.map_or(0.0, |wait| wait.p99 * 1e3)
        })?,
    ];
    let mut section =
        element("h2", "Summary") + &format!("<div class=plots>{}</div>\n", plots.concat());
    if colours.len() * clusters.len() < variants.len() * names.len() {
        section +=
            &element("p", "The bars show the first flows and variants; the tables have all.");
    }
    if variants.len() > 1 {
        section += &(element("h3", sheets::SIDE_BY_SIDE) + &table(&sheets::side_by_side(results)));
    }
    Ok(section)
}

fn first<T>(most: usize, all: &[T]) -> &[T] {
    &all[..all.len().min(most)]
}

/// One plot for each variant that has curves. Nothing, if all that they show is zero.
fn side_by_side<'a>(
    results: &'a Results,
    heading: &str,
    [x_label, y_label]: [&'a str; 2],
    curves: impl Fn(&'a VariantResult) -> Vec<Curve<'a>>,
) -> Result<String> {
    let plots = results.variants.iter().map(|variant| Plot {
        title: &variant.variant,
        x_label,
        y_label,
        curves: curves(variant),
    });
    let plots = Vec::from_iter(plots.filter(|plot| !plot.curves.is_empty()));
    let highest = plots.iter().map(Plot::highest).fold(0.0, f64::max);
    if highest == 0.0 {
        return Ok(String::new());
    }
    let plots: String = plots.iter().map(|plot| plot.lines(highest)).collect::<Result<_>>()?;
    Ok(element("h3", heading) + &format!("<div class=plots>{plots}</div>\n"))
}

fn over_time(variant: &VariantResult, values: &[f64], scale: f64) -> Vec<(f64, f64)> {
    let time = |bin: usize| (bin + 1) as f64 * variant.duration_seconds / BINS as f64;
    values.iter().enumerate().map(|(bin, value)| (time(bin), value * scale)).collect()
}

fn flow_plots(results: &Results, names: &[&str]) -> Result<String> {
    let shown = first(MAX_CURVES, names);
    let plots = |heading, labels, points: fn(&VariantResult, &FlowSeries) -> Vec<(f64, f64)>| {
        side_by_side(results, heading, labels, |variant| {
            let curves = variant.flows.iter().filter_map(|flow| {
                let colour = shown.iter().position(|&name| name == flow.name)?;
                Some(Curve {
                    name: &flow.name,
                    colour,
                    points: points(variant, flow.series.as_ref()?),
                })
            });
            curves.collect()
        })
    };
    let mut section = element("h2", "Flows");
    if shown.len() < names.len() {
        section += &element("p", &format!("The plots show the first {} flows.", shown.len()));
    }
    section += &plots("Throughput", ["seconds", "Mbit/s"], |variant, series| {
        over_time(variant, &series.throughput_bps, 1e-6)
    })?;
    section += &plots("Wait in queues", ["percentile", "ms"], |_, series| {
        let waits = series.queue_delay_percentiles_seconds.iter();
        (0..).zip(waits).map(|(percent, wait)| (f64::from(percent), wait * 1e3)).collect()
    })?;
    Ok(section)
}

/// For the links with the longest queues.
fn link_plots(results: &Results) -> Result<String> {
    let mut links = Vec::from_iter(results.variants.iter().flat_map(|variant| &variant.links));
    links.sort_by(|one, other| other.mean_queued_packets.total_cmp(&one.mean_queued_packets));
    let mut names: Vec<&str> = Vec::new();
    for link in links {
        if names.len() < MAX_PLOTTED_LINKS && !names.contains(&link.name.as_str()) {
            names.push(&link.name);
        }
    }
    type Gauge = (&'static str, fn(&LinkSeries) -> &[f64]);
    let mut sections = String::new();
    for name in names {
        let plots = |heading, y_label, scale, gauges: &[Gauge]| {
            side_by_side(results, heading, ["seconds", y_label], |variant| {
                let link = variant.links.iter().find(|link| link.name == name);
                let Some(series) = link.and_then(|link| link.series.as_ref()) else {
                    return Vec::new();
                };
                let curves = gauges.iter().enumerate().map(|(colour, &(name, values))| Curve {
                    name,
                    colour,
                    points: over_time(variant, values(series), scale),
                });
                curves.collect()
            })
        };
        sections += &element("h2", &format!("Link {name}"));
        sections += &plots("Queue", "packets", 1.0, &[("queued", |link| &link.queued_packets)])?;
        sections +=
            &plots("Fair rate", "Mbit/s", 1e-6, &[("fair rate", |link| &link.fair_rate_bps)])?;
        let load: Gauge = ("priority load", |link| &link.priority_load);
        sections += &plots("Priority load", "% of the link", 100.0, &[load])?;
        let lists: [Gauge; 2] =
            [("protected", |link| &link.protected_flows), ("active", |link| &link.active_flows)];
        sections += &plots("Flow lists", "flows", 1.0, &lists)?;
    }
    Ok(sections)
}
