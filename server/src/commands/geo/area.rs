//! The area that a search covers, and the cells to look in. They are the cells that Redis picks, in
//! its order, since that decides the order of unsorted results and what COUNT ANY finds.

use std::ops::Range;

use smallvec::SmallVec;

use super::grid::{Cell, FINEST};
use super::sphere::{Point, degrees_east, degrees_north};

/// Half the width of the Mercator map, in metres.
const HALF_MAP: f64 = 20_037_726.37;

/// The steps east and north from the middle cell to each that is searched.
const STEPS: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy)]
pub struct Area {
    pub centre: Point,
    pub shape: Shape,
    /// The metres in the unit of the shape's lengths.
    pub unit: f64,
}

impl Area {
    /// The metres from the centre to a point, if that is inside.
    pub fn distance_within(&self, point: Point) -> Option<f64> {
        let Self { centre, shape, unit } = *self;
        match shape {
            Shape::Circle { radius } => {
                Some(centre.distance(point)).filter(|&distance| distance <= radius * unit)
            }
            Shape::Box { width, height } => {
                let abreast = Point { latitude: point.latitude, ..centre };
                let is_inside = point.distance_north_south(centre) <= height * unit / 2.0
                    && point.distance(abreast) <= width * unit / 2.0;
                is_inside.then(|| centre.distance(point))
            }
        }
    }

    /// The centre's cell and those of its neighbours that the area reaches, each once.
    pub fn cells(&self) -> SmallVec<[Cell; 9]> {
        let (longitudes, latitudes) = self.bounds();
        let mut level = self.likely_level();
        let block = |east, north| Cell::around(self.centre, level).moved(east, north);
        let falls_short = block(0, 1).latitudes().end < latitudes.end
            || block(0, -1).latitudes().start > latitudes.start
            || block(1, 0).longitudes().end < longitudes.end
            || block(-1, 0).longitudes().start > longitudes.start;
        if falls_short && level > 1 {
            level -= 1;
        }
        let (middle, mut cells) = (Cell::around(self.centre, level), SmallVec::new());
        for (east, north) in STEPS {
            let is_beyond = is_past(east, middle.longitudes(), &longitudes)
                || is_past(north, middle.latitudes(), &latitudes);
            let cell = middle.moved(east, north);
            // At level 1, the neighbour on one side is also the one on the other.
            if (level == 1 || !is_beyond) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }

    /// The longitudes and latitudes that it spans.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let Point { longitude, latitude } = self.centre;
        let (half_width, half_height) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let north = degrees_north(half_height * self.unit);
        // It spans the most longitude at the edge that is nearer a pole.
        let east = degrees_east(half_width * self.unit, latitude.abs() + north);
        (longitude - east..longitude + east, latitude - north..latitude + north)
    }

    /// A level whose cells are, as a rule, wider than the way from the centre to any edge.
    fn likely_level(&self) -> u32 {
        let reach = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width * width + height * height).sqrt() / 2.0,
        } * self.unit;
        if reach == 0.0 {
            return FINEST;
        }
        let doublings = (0..32).take_while(|&n| reach * f64::from(1u32 << n) < HALF_MAP).count();
        // Cells narrow towards the poles.
        let polar =
            [66.0, 80.0].iter().filter(|&&limit| self.centre.latitude.abs() > limit).count();
        (doublings.saturating_sub(1 + polar) as u32).clamp(1, FINEST)
    }
}

/// Whether a step out of `cell` along one axis leaves `bounds` behind.
fn is_past(step: i32, cell: Range<f64>, bounds: &Range<f64>) -> bool {
    (step < 0 && cell.start < bounds.start) || (step > 0 && cell.end > bounds.end)
}
