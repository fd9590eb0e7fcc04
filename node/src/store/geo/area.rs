//! Circles and boxes on the globe, and the ranges of scores in which their places lie.
//!
//! An area is covered by the cell around its centre and those of the eight neighbours that it
//! reaches, on a grid coarse enough for nine cells to do. An unsorted search returns members in the
//! order of the cells, so the grid and that order are the ones Redis takes. An area
//! that holds a pole has every longitude, which no nine cells do: there the rest of the map follows.

use std::ops::Range;

use super::cell::Cell;
use super::{EARTH_RADIUS_M, Point};
use crate::store::{Element, SortedSet};

/// Steps east and north from the cell around the centre.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius_m: f64 },
    Box { width_m: f64, height_m: f64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub centre: Point,
    pub shape: Shape,
}

pub struct Match<'a> {
    pub member: Element<'a>,
    pub score: f64,
    pub distance_m: f64,
}

/// How far something reaches, in degrees.
struct Extent {
    longitudes: Range<f64>,
    latitudes: Range<f64>,
}

impl Area {
    /// The members of `set` that are inside.
    pub fn search(self, set: &SortedSet) -> impl Iterator<Item = Match<'_>> {
        let rank_of = |limit| set.rank_by_score(|score| score < limit);
        let ranges = self.score_ranges().into_iter();
        let nearby =
            ranges.flat_map(move |scores| set.range(rank_of(scores.start)..rank_of(scores.end)));
        nearby.filter_map(move |(member, score)| {
            let distance_m = self.distance_if_inside(Point::from_score(score))?;
            Some(Match { member, score, distance_m })
        })
    }

    /// How far `point` is from the centre, if it is inside.
    fn distance_if_inside(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius_m } => {
                Some(self.centre.distance_m(point)).filter(|&distance| distance <= radius_m)
            }
            Shape::Box { width_m, height_m } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                let inside = point.north_south_distance_m(self.centre) <= height_m / 2.0
                    && point.distance_m(abreast) <= width_m / 2.0;
                inside.then(|| self.centre.distance_m(point))
            }
        }
    }

    /// Disjoint ranges that hold the scores of the places inside, and others nearby.
    fn score_ranges(&self) -> Vec<Range<f64>> {
        let extent = self.extent();
        let mut level = self.level_for_size();
        if level > 1 && !extent.is_within_neighbours(Cell::around(self.centre, level)) {
            level -= 1;
        }
        let middle = Cell::around(self.centre, level);
        let mut ranges = Vec::with_capacity(NEIGHBOURHOOD.len());
        for (east, north) in NEIGHBOURHOOD {
            let reached = leaves(&extent.longitudes, middle.longitudes(), east)
                && leaves(&extent.latitudes, middle.latitudes(), north);
            let scores = middle.moved(east, north).scores();
            if (reached || level == 1) && !ranges.contains(&scores) {
                ranges.push(scores);
            }
        }
        if extent.latitudes.start < -90.0 || extent.latitudes.end > 90.0 {
            ranges.extend(rest_of_the_map(&ranges));
        }
        ranges
    }

    /// The grid whose cells are about as large as the area. They narrow towards the poles.
    fn level_for_size(&self) -> u32 {
        const HALF_EQUATOR_M: f64 = 20_037_726.37;
        let reach_m = match self.shape {
            Shape::Circle { radius_m } => radius_m,
            Shape::Box { width_m, height_m } => (width_m / 2.0).hypot(height_m / 2.0),
        };
        let doublings = (0..32).take_while(|&n| reach_m * 2_f64.powi(n) < HALF_EQUATOR_M).count();
        let narrowing =
            [66.0, 80.0].into_iter().filter(|&l| self.centre.latitude.abs() > l).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, Cell::FINEST)
    }

    fn extent(&self) -> Extent {
        let (east_m, north_m) = match self.shape {
            Shape::Circle { radius_m } => (radius_m, radius_m),
            Shape::Box { width_m, height_m } => (width_m / 2.0, height_m / 2.0),
        };
        let Point { longitude, latitude } = self.centre;
        let north = (north_m / EARTH_RADIUS_M).to_degrees();
        // A metre spans the most degrees of longitude on the side that is nearer the pole.
        let poleward = (latitude.abs() + north).to_radians();
        let east = (east_m / EARTH_RADIUS_M / poleward.cos()).to_degrees();
        Extent {
            longitudes: longitude - east..longitude + east,
            latitudes: latitude - north..latitude + north,
        }
    }
}

impl Extent {
    fn is_within_neighbours(&self, middle: Cell) -> bool {
        let (north_east, south_west) = (middle.moved(1, 1), middle.moved(-1, -1));
        south_west.longitudes().start <= self.longitudes.start
            && south_west.latitudes().start <= self.latitudes.start
            && self.longitudes.end <= north_east.longitudes().end
            && self.latitudes.end <= north_east.latitudes().end
    }
}

fn rest_of_the_map(ranges: &[Range<f64>]) -> Vec<Range<f64>> {
    let map_end = 4_f64.powi(Cell::FINEST as i32);
    let edges = ranges.iter().flat_map(|range| [range.start, range.end]).chain([0.0, map_end]);
    let mut edges = Vec::from_iter(edges.map(|edge| edge.min(map_end)));
    edges.sort_by(f64::total_cmp);
    edges.as_chunks().0.iter().map(|&[start, end]| start..end).collect()
}

/// Whether `span` reaches the edge of `cell` in the direction of `step`. True for a zero step.
fn leaves(span: &Range<f64>, cell: Range<f64>, step: i32) -> bool {
    match step {
        0 => true,
        1.. => span.end >= cell.end,
        _ => span.start <= cell.start,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::FlatLimits;

    #[test]
    fn a_circle_over_a_pole_reaches_the_far_side() {
        let mut set = SortedSet::default();
        let limits = FlatLimits::default();
        for (member, longitude, latitude) in [("far", -140.0, 84.0), ("out", -140.0, 70.0)] {
            set.insert(
                member.as_bytes(),
                Point::new(longitude, latitude).unwrap().score(),
                &limits,
            );
        }
        let centre = Point::new(160.0, 79.5).unwrap();
        let area = Area { centre, shape: Shape::Circle { radius_m: 1_230_000.0 } };
        assert_eq!(Vec::from_iter(area.search(&set).map(|found| found.member.to_vec())), [b"far"]);
    }

    #[test]
    fn every_place_inside_is_in_exactly_one_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut inside = 0;
        for _ in 0..4000 {
            let mut around = |middle: f64, reach: f64| middle + (rng.f64() * 2.0 - 1.0) * reach;
            let centre = Point::new(around(0.0, 180.0), around(0.0, 85.0)).unwrap();
            let size_m = 10_f64.powf(around(3.7, 3.7));
            let shape = match around(0.0, 1.0) < 0.0 {
                true => Shape::Circle { radius_m: size_m },
                false => Shape::Box { width_m: size_m, height_m: around(size_m, size_m) },
            };
            let area = Area { centre, shape };
            let ranges = area.score_ranges();
            let degrees = (size_m / EARTH_RADIUS_M).to_degrees();
            for _ in 0..40 {
                let longitude =
                    around(centre.longitude, degrees / centre.latitude.to_radians().cos());
                let longitude = (longitude + 180.0).rem_euclid(360.0) - 180.0;
                let Some(point) = Point::new(longitude, around(centre.latitude, degrees)) else {
                    continue;
                };
                let score = point.score();
                if area.distance_if_inside(Point::from_score(score)).is_some() {
                    inside += 1;
                    let holders = ranges.iter().filter(|range| range.contains(&score)).count();
                    assert_eq!(holders, 1, "{point:?} in {area:?}");
                }
            }
        }
        assert!(inside > 40_000, "{inside}");
    }
}
