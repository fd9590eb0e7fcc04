//! Reads a crate's table of modules from Markdown.

/// The module names in each row of the first table under `## heading` whose first column is `Module`.
pub fn rows(page: &str, heading: &str) -> Vec<Vec<String>> {
    let section = page
        .lines()
        .skip_while(|line| line.strip_prefix("## ") != Some(heading))
        .skip(1)
        .take_while(|line| !line.starts_with("## "));
    let rows: Vec<_> = section
        .map(|line| line.strip_prefix('|')?.split('|').next().map(str::trim))
        .skip_while(|&cell| cell != Some("Module"))
        .skip(2)
        .map_while(|cell| Some(cell?.split('`').skip(1).step_by(2).map(String::from).collect()))
        .collect();
    assert!(!rows.is_empty(), "there is no table of modules under \"## {heading}\"");
    rows
}
