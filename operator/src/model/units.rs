//! Figures as people read and write them.

use std::time::Duration;

/// Formats a size as `512 B` or `1.5 MiB`.
pub fn bytes(amount: u64) -> String {
    let units = [("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
    match units.into_iter().find(|&(_, size)| amount >= size) {
        Some((unit, size)) => format!("{:.1} {unit}", amount as f64 / size as f64),
        None => format!("{amount} B"),
    }
}

/// Formats a fraction as `+12%`.
pub fn signed_percent(part: f64) -> String {
    format!("{:+}%", (part * 100.0).round() as i64)
}

/// Reads `90`, `30s` or `1h 5m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let written = || text.parse::<jiff::SignedDuration>().ok()?.try_into().ok();
    text.parse()
        .map(Duration::from_secs)
        .ok()
        .or_else(written)
        .ok_or_else(|| "give a time such as 30s or 5m".into())
}
