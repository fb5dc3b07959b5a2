//! Reads the arguments of the six search commands.

use shale_engine::internal::SortedSet;

use super::super::float::double;
use super::super::prelude::*;
use super::area::{Area, Shape};
use super::sphere::Point;
use super::{locate, parse_point, parse_unit};

/// How a command spells its search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

impl Form {
    /// The position of the key that is searched.
    pub fn source(self) -> usize {
        if self == Self::SearchStore { 2 } else { 1 }
    }

    /// The position at which the options begin.
    pub const fn options(self) -> usize {
        match self {
            Self::Radius { .. } => 6,
            Self::RadiusByMember { .. } => 5,
            Self::Search => 2,
            Self::SearchStore => 3,
        }
    }

    fn has_area_options(self) -> bool {
        matches!(self, Self::Search | Self::SearchStore)
    }

    fn has_store_options(self) -> bool {
        matches!(self, Self::Radius { may_store: true } | Self::RadiusByMember { may_store: true })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
pub struct Query<'a> {
    centre: Option<Point>,
    is_from_member: bool,
    /// With the metres in its unit.
    shape: Option<(Shape, f64)>,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// Whether the first `count` that are found will do.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_score: bool,
    pub with_point: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    /// Members are looked up in `places` as they come, which sets the order of the errors.
    pub fn parse(form: Form, args: Args<'a>, places: SortedSet<'_>) -> Result<Self> {
        let (mut query, mut words) = (Self::default(), Options::new(args, 2));
        match form {
            Form::Radius { .. } => {
                query.centre = Some(parse_point(words.value()?, words.value()?)?);
                query.shape = Some(parse_circle(&mut words)?);
            }
            Form::RadiusByMember { .. } if places.is_empty() => {}
            Form::RadiusByMember { .. } => {
                query.centre = Some(centre_at(places, words.value()?)?);
                query.shape = Some(parse_circle(&mut words)?);
            }
            Form::Search => {}
            Form::SearchStore => query.destination = Some(args.at(1)),
        }
        let mut options = Options::new(args, form.options());
        while let Some(keyword) = options.keyword() {
            query.take_option(form, &keyword, &mut options, places)?;
        }
        query.check(form, &args[0])?;
        if query.count.is_some() && !query.takes_any {
            query.order.get_or_insert(Order::NearestFirst);
        }
        Ok(query)
    }

    /// It may be unknown if there are no places to search.
    pub fn area(&self) -> Option<Area> {
        self.centre.zip(self.shape).map(|(centre, (shape, unit))| Area { centre, shape, unit })
    }

    /// How many things the reply tells about a place besides its name.
    pub fn details(&self) -> usize {
        [self.with_distance, self.with_score, self.with_point].into_iter().map(usize::from).sum()
    }

    fn take_option(
        &mut self,
        form: Form,
        keyword: &[u8],
        options: &mut Options<'a>,
        places: SortedSet<'_>,
    ) -> Result {
        match keyword {
            b"withdist" => self.with_distance = true,
            b"withhash" => self.with_score = true,
            b"withcoord" => self.with_point = true,
            b"asc" => self.order = Some(Order::NearestFirst),
            b"desc" => self.order = Some(Order::FarthestFirst),
            b"any" => self.takes_any = true,
            b"count" => match integer(options.value()?)? {
                count @ 1.. => self.count = Some(count as usize),
                _ => return Err(Error::Fixed("ERR COUNT must be > 0")),
            },
            b"store" | b"storedist" if form.has_store_options() => {
                self.destination = Some(options.value()?);
                self.stores_distance = keyword == b"storedist";
            }
            b"storedist" if form == Form::SearchStore => self.stores_distance = true,
            _ if form.has_area_options() => self.take_area_option(keyword, options, places)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    /// An option may be repeated, but not followed by its alternative.
    fn take_area_option(
        &mut self,
        keyword: &[u8],
        options: &mut Options<'a>,
        places: SortedSet<'_>,
    ) -> Result {
        match (keyword, options.remaining(), self.shape) {
            (b"frommember", 1.., _) if self.is_from_member || self.centre.is_none() => {
                self.centre = Some(centre_at(places, options.value()?)?);
                self.is_from_member = true;
            }
            (b"fromlonlat", 2.., _) if !self.is_from_member => {
                self.centre = Some(parse_point(options.value()?, options.value()?)?);
            }
            (b"byradius", 2.., None | Some((Shape::Circle { .. }, _))) => {
                self.shape = Some(parse_circle(options)?);
            }
            (b"bybox", 3.., None | Some((Shape::Box { .. }, _))) => {
                self.shape = Some(parse_box(options)?);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn check(&self, form: Form, name: &[u8]) -> Result {
        let one_of = |options| {
            Error::quoting(&format!("ERR exactly one of {options} can be specified for "), name, "")
        };
        Err(match () {
            () if self.destination.is_some() && self.details() > 0 => Error::quoting(
                "ERR ",
                if form == Form::SearchStore {
                    b"GEOSEARCHSTORE"
                } else {
                    b"STORE option in GEORADIUS"
                },
                " is not compatible with WITHDIST, WITHHASH and WITHCOORD options",
            ),
            () if form.has_area_options() && self.centre.is_none() => {
                one_of("FROMMEMBER or FROMLONLAT")
            }
            () if form.has_area_options() && self.shape.is_none() => one_of("BYRADIUS and BYBOX"),
            () if self.takes_any && self.count.is_none() => {
                Error::Fixed("ERR the ANY argument requires COUNT argument")
            }
            () => return Ok(()),
        })
    }
}

/// Where a member is. With no places at all that is no error, and any centre will do.
fn centre_at(places: SortedSet<'_>, member: &[u8]) -> Result<Point> {
    let centre = locate(places, member).or(places.is_empty().then(Point::default));
    centre.ok_or(Error::Fixed("ERR could not decode requested zset member"))
}

fn length(words: &mut Options<'_>, message: &'static str) -> Result<f64> {
    double(words.value()?).map_err(|_| Error::Fixed(message))
}

fn parse_circle(words: &mut Options<'_>) -> Result<(Shape, f64)> {
    let radius = length(words, "ERR need numeric radius")?;
    if radius < 0.0 {
        return Err(Error::Fixed("ERR radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, parse_unit(words.value()?)?))
}

fn parse_box(words: &mut Options<'_>) -> Result<(Shape, f64)> {
    let width = length(words, "ERR need numeric width")?;
    let height = length(words, "ERR need numeric height")?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::Fixed("ERR height or width cannot be negative"));
    }
    Ok((Shape::Box { width, height }, parse_unit(words.value()?)?))
}
