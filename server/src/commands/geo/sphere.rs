//! Distances on the Earth, taken as a sphere. The order of the arithmetic decides the last digits,
//! which are to be those of Redis.

/// In metres.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

fn radians(degrees: f64) -> f64 {
    degrees * RADIANS_PER_DEGREE
}

impl Point {
    /// The metres along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let half_sine = |from, to| ((radians(to) - radians(from)) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.distance_north_south(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = radians(self.latitude).cos() * radians(other.latitude).cos();
        let haversine = along * along + narrowing * across * across;
        // Rounding may take opposite points just past 1.
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }

    pub fn distance_north_south(self, other: Self) -> f64 {
        EARTH_RADIUS * (radians(other.latitude) - radians(self.latitude)).abs()
    }
}

/// The degrees of latitude that some metres span.
pub fn degrees_north(metres: f64) -> f64 {
    metres / EARTH_RADIUS / RADIANS_PER_DEGREE
}

/// The degrees of longitude that some metres span at a latitude.
pub fn degrees_east(metres: f64, latitude: f64) -> f64 {
    metres / EARTH_RADIUS / radians(latitude).cos() / RADIANS_PER_DEGREE
}
