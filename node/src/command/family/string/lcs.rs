//! The longest common subsequence of two strings.

use crate::command::prelude::*;

pub const COMMANDS: &[DataCommand] =
    &[DataCommand::new("lcs", -3, lcs, "Find what two strings have in common, in order.")
        .flags(flags!(READONLY))
        .acl(acl!(STRING))
        .keys(&[KeySpec::range(1, 1, 1, key!(RO | ACCESS))])];

fn lcs(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    for key in &args[1..3] {
        cx.read_string(key).map_err(|_| err!("The specified keys must contain string values"))?;
    }
    let (mut only_len, mut indexes, mut with_len, mut min_len) = (false, false, false, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.keyword() {
        match &*option {
            "len" => only_len = true,
            "idx" => indexes = true,
            "withmatchlen" => with_len = true,
            "minmatchlen" => min_len = options.int()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if only_len && indexes {
        return Err(err!("If you want both the length and indexes, please just use IDX."));
    }
    let (a, b) = (
        cx.peek_string(args[1])?.unwrap_or_default(),
        cx.peek_string(args[2])?.unwrap_or_default(),
    );
    let table_bytes = (a.len() + 1).saturating_mul(b.len() + 1).saturating_mul(size_of::<u32>());
    if table_bytes > cx.config().proto_max_bulk_len {
        return Err(err!(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"
        ));
    }

    let pairs = align(a, b);
    if only_len {
        out.int(pairs.len());
    } else if indexes {
        let runs = pairs.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1));
        let runs: Vec<_> = runs.filter(|run| run.len() >= min_len).collect();
        out.map(2);
        out.bulk("matches");
        out.array(runs.len());
        runs.into_iter().for_each(|run| write_run(run, with_len, out));
        out.bulk("len");
        out.int(pairs.len());
    } else {
        out.bulk(pairs.iter().rev().map(|&(in_a, _)| a[in_a]).collect::<Vec<_>>());
    }
    Ok(())
}

fn write_run(run: &[(usize, usize)], with_len: bool, out: &mut Reply) {
    out.array(2 + usize::from(with_len));
    for last in [run[0].0, run[0].1] {
        out.array(2);
        out.int(last + 1 - run.len());
        out.int(last);
    }
    if with_len {
        out.int(run.len());
    }
}

/// Where each byte of the subsequence is in `a` and in `b`, the last byte first. Of several that
/// are equally long, this finds the one that Redis finds.
fn align(a: &[u8], b: &[u8]) -> Vec<(usize, usize)> {
    // The cell for (i, j) is the answer's length for the first i bytes of `a` and j of `b`.
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut lengths = vec![0u32; cell(a.len(), b.len()) + 1];
    for (i, x) in a.iter().enumerate() {
        for (j, y) in b.iter().enumerate() {
            let skipping = lengths[cell(i, j + 1)].max(lengths[cell(i + 1, j)]);
            lengths[cell(i + 1, j + 1)] = if x == y { lengths[cell(i, j)] + 1 } else { skipping };
        }
    }
    let (mut pairs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            (i, j) = (i - 1, j - 1);
            pairs.push((i, j));
        } else if lengths[cell(i - 1, j)] > lengths[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    pairs
}
