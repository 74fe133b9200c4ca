//! Fits the panels of `weir top` to a terminal of any size.

use anyhow::Result;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Row, Table};
use weir_files::text::printable;
use weir_protocol::control::Top;

use super::panels::{Panel, alarms, heading, panels};

/// On a lower screen, a panel's title shares a line with its header.
const ROOMY_HEIGHT: u16 = 40;
const GAP: usize = 2;
/// Names are cut, though to no less than this, before the first figure is given up.
const SHORTEST_NAME: usize = 8;
/// An IPv6 address and a port.
const LONGEST_NAME: usize = 47;

pub(super) struct Screen {
    top: Top,
    /// Why `top` is out of date, if it is.
    failure: Option<String>,
    /// 0 shows every panel, and any other number only that one.
    page: usize,
    first_row: usize,
    pub(super) is_paused: bool,
}

impl Screen {
    pub(super) fn new(top: Top) -> Self {
        Self { top, failure: None, page: 0, first_row: 0, is_paused: false }
    }

    pub(super) fn take(&mut self, answer: Result<Top>) {
        match answer {
            Ok(top) => (self.top, self.failure) = (top, None),
            Err(error) => self.failure = Some(format!("OUT OF DATE: {error:#}")),
        }
    }

    pub(super) fn switch_page(&mut self, pages: isize) {
        let count = 1 + panels(&self.top).len() as isize;
        (self.page, self.first_row) = ((self.page as isize + pages).rem_euclid(count) as usize, 0);
    }

    pub(super) fn scroll(&mut self, rows: isize) {
        self.first_row = self.first_row.saturating_add_signed(rows);
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let alarm = self.failure.clone().unwrap_or_else(|| alarms(&self.top.status).join("; "));
        let lines = |count| Constraint::Length(count);
        let parts = [lines(1), lines((!alarm.is_empty()).into()), Constraint::Fill(1), lines(1)];
        let [head, banner, body, foot] = Layout::vertical(parts).areas(frame.area());
        frame.render_widget(Line::from(heading(&self.top.status)).bold(), head);
        frame.render_widget(Line::from(printable(&alarm)).white().on_red().bold(), banner);
        let pause = if self.is_paused { "PAUSED: space goes on" } else { "space pause" };
        let scroll = if self.page == 0 { "" } else { "  up/down scroll" };
        frame.render_widget(
            Line::from(format!("q quit  {pause}  tab next panel{scroll}")).reversed(),
            foot,
        );

        let (all, trim) = (panels(&self.top), 1 + usize::from(frame.area().height >= ROOMY_HEIGHT));
        if let Some(panel) = self.page.checked_sub(1).and_then(|index| all.get(index)) {
            let room = usize::from(body.height).saturating_sub(trim);
            self.first_row = self.first_row.min((panel.rows.len() - 1).saturating_sub(room));
            return draw_panel(frame, body, panel, trim, self.first_row);
        }
        let shown = Vec::from_iter(all.iter().filter(|panel| !panel.is_empty()));
        let mut y = body.y;
        for (panel, height) in shown.iter().zip(heights(&shown, trim, body.height.into())) {
            draw_panel(frame, Rect { y, height: height as u16, ..body }, panel, trim, 0);
            y += height as u16;
        }
    }
}

/// Each panel gets one row if it can. Then the links and cores get theirs, and then the rankings.
fn heights(panels: &[&Panel], trim: usize, mut left: usize) -> Vec<usize> {
    let mut take = |lines| left.checked_sub(lines).map(|rest| left = rest).map_or(0, |()| lines);
    let mut heights = Vec::from_iter(panels.iter().map(|_| take(trim + 1)));
    for rankings in [false, true] {
        for row in 2..panels.iter().map(|panel| panel.rows.len()).max().unwrap_or(0) {
            for (panel, height) in panels.iter().zip(&mut heights) {
                if panel.is_ranking == rankings && *height > 0 && row < panel.rows.len() {
                    *height += take(1);
                }
            }
        }
    }
    heights
}

/// The widths of the columns that fit. A figure is shown whole or not at all.
fn fit(mut widths: Vec<usize>, labels: usize, room: usize) -> Vec<usize> {
    let total =
        |widths: &[usize]| (widths.iter().sum::<usize>() + GAP * widths.len()).saturating_sub(GAP);
    while total(&widths) > room && widths.len() > labels + 1 {
        widths.pop();
    }
    while total(&widths) > room {
        let has_figure = widths.len() > labels;
        match widths.iter_mut().take(labels).max() {
            Some(widest) if has_figure && *widest > SHORTEST_NAME => *widest -= 1,
            _ => drop(widths.pop()),
        }
    }
    widths
}

/// Says so if it cuts, since part of an address or a name could pass for another.
fn shorten(text: &str, width: usize) -> String {
    if Span::raw(text).width() <= width {
        return text.into();
    }
    let mut start: String = text.chars().take(width).collect();
    while Span::raw(&start).width() >= width && start.pop().is_some() {}
    start + "…"
}

/// `trim` is how many lines the title and the header take.
fn draw_panel(frame: &mut Frame, area: Rect, panel: &Panel, trim: usize, first_row: usize) {
    let (room, count) = (usize::from(area.height).saturating_sub(trim), panel.rows.len() - 1);
    let body = panel.rows.iter().skip(1 + first_row).take(room);
    let rows = panel.rows.iter().take(1).chain(body);
    let mut rows =
        Vec::from_iter(rows.map(|row| Vec::from_iter(row.iter().map(|cell| printable(cell)))));
    let title = match count {
        0 => format!("{}: none", panel.title),
        _ if count <= room => panel.title.into(),
        _ => format!("{} {}-{}/{count}", panel.title, first_row + 1, first_row + room),
    };
    let mut block = Block::new();
    match rows[0].first_mut() {
        Some(corner) if trim == 1 => *corner = title.into(),
        _ => block = block.borders(Borders::TOP).title(Line::from(title + " ").bold()),
    }
    let widest = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| Span::raw(&**cell).width().min(LONGEST_NAME)).max()
    };
    let widths = fit((0..).map_while(widest).collect(), panel.labels, area.width.into());
    let mut lines = rows.iter().map(|row| {
        Row::new(row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            let line = Line::from(shorten(cell, width));
            if column < panel.labels { line } else { line.right_aligned() }
        }))
    });
    let header = lines.next().unwrap_or_default().style(Style::new().cyan().bold());
    let table = Table::new(lines, widths.iter().map(|&width| width as u16))
        .header(header)
        .column_spacing(GAP as u16)
        .block(block);
    frame.render_widget(table, area);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_go_from_the_right_and_names_are_cut_to_keep_one_figure() {
        let fitted = |room| fit(vec![20, 10, 10], 1, room);
        assert_eq!(fitted(44), [20, 10, 10]);
        assert_eq!(fitted(43), [20, 10]);
        assert_eq!(fitted(25), [13, 10]);
        assert_eq!(fitted(19), [8]);
        assert!(fitted(0).is_empty());
    }

    #[test]
    fn wide_letters_are_cut_by_the_room_that_they_take() {
        assert_eq!(shorten("東京の学校", 10), "東京の学校");
        assert_eq!(shorten("東京の学校", 6), "東京…");
    }
}
