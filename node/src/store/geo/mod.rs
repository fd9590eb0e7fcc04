//! Places on Earth as the scores of a sorted set.
//!
//! The map is a grid of 2^26 by 2^26 cells, and a place's score is its column and row with their
//! bits interleaved. A cell of any coarser grid is then one range of scores, so a search reads the
//! few such cells that cover its [`Area`] and measures each member in them. Scores and distances
//! are those of Redis to the last bit, which fixes the order of the floating-point operations.

mod area;
mod cell;

pub use area::{Area, Match, Shape};
use cell::{Axis, Cell, LATITUDE, LONGITUDE};

const EARTH_RADIUS_M: f64 = 6_372_797.560_856;

/// In degrees, within the square map of the Web Mercator projection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    longitude: f64,
    latitude: f64,
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (LONGITUDE.contains(longitude) && LATITUDE.contains(latitude))
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the score's cell. Every score maps to some point, since ZADD can set any
    /// score.
    pub fn from_score(score: f64) -> Self {
        let bits = if score < 0.0 { (score as i64).cast_unsigned() } else { score as u64 };
        Cell::from_bits(bits).middle()
    }

    pub fn longitude(self) -> f64 {
        self.longitude
    }

    pub fn latitude(self) -> f64 {
        self.latitude
    }

    pub fn score(self) -> f64 {
        Cell::around(self, Cell::FINEST).bits() as f64
    }

    /// The standard geohash, whose grid reaches the poles. Scores are too coarse for its last digit.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = cell::interleave(
            LONGITUDE.index_of(self.longitude, Cell::FINEST),
            Axis { limit: 90.0 }.index_of(self.latitude, Cell::FINEST),
        );
        let mut text = [b'0'; 11];
        for (digit, shift) in text.iter_mut().zip((2..=47).rev().step_by(5)) {
            *digit = DIGITS[(bits >> shift) as usize % DIGITS.len()];
        }
        text
    }

    /// The distance along a great circle, by the haversine formula.
    pub fn distance_m(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.north_south_distance_m(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let cosines = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + cosines * across * across;
        2.0 * EARTH_RADIUS_M * haversine.min(1.0).sqrt().asin()
    }

    fn north_south_distance_m(self, other: Self) -> f64 {
        EARTH_RADIUS_M * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_keeps_a_place_to_within_half_a_metre() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let point = Point::new(rng.f64() * 360.0 - 180.0, rng.f64() * 170.0 - 85.0).unwrap();
            let kept = Point::from_score(point.score());
            assert!(point.distance_m(kept) < 0.5, "{point:?}");
            assert_eq!(kept.score(), point.score());
        }
    }

    #[test]
    fn any_score_is_a_place_on_the_map() {
        for score in [-1.0, 0.5, 1e300, f64::INFINITY, f64::NEG_INFINITY] {
            let point = Point::from_score(score);
            assert_eq!(Point::new(point.longitude, point.latitude), Some(point));
        }
    }

    #[test]
    fn geohashes_and_distances_are_the_standard_ones() {
        assert_eq!(&Point::new(10.40744, 57.64911).unwrap().geohash(), b"u4pruydqqv0");
        let quarter = Point::new(0.0, 0.0).unwrap().distance_m(Point::new(90.0, 0.0).unwrap());
        assert!((quarter - EARTH_RADIUS_M * std::f64::consts::FRAC_PI_2).abs() < 1e-6);
    }
}
