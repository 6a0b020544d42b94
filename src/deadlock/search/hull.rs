//! What some states have in common: Karr's affine equalities, and bounds.

use num_integer::Integer;

use super::templates::Templates;
use crate::deadlock::form::{Form, Range};
use crate::deadlock::zone::Point;

pub struct Hull {
    /// Each is 0, and gives its last symbol in terms of earlier ones.
    equalities: Vec<Form>,
    ranges: Vec<Range>,
}

/// `factor · a + other_factor · b` in lowest terms, if that is tame.
fn blend(a: &Form, factor: i64, b: &Form, other_factor: i64) -> Option<Form> {
    let common = factor.gcd(&other_factor);
    let mut sum = a.times(factor / common)?.plus(1, &b.times(other_factor / common)?);
    let unit = sum.terms.iter().fold(sum.constant, |all, it| it.1.gcd(&all)) * sum.terms.last()?.1.signum();
    sum.terms.iter_mut().for_each(|it| it.1 /= unit);
    sum.constant /= unit;
    Some(sum).filter(Form::is_tame)
}

impl Hull {
    pub fn of(templates: &Templates, point: &Point) -> Hull {
        let only = |form| Range::around(Some(point.value(form)), Some(point.value(form)));
        Hull {
            equalities: point
                .0
                .iter()
                .map(|&(symbol, value)| Form::from(symbol).plus(-1, &value.into()))
                .collect(),
            ranges: templates.forms.iter().map(only).collect(),
        }
    }

    pub fn admit(&mut self, templates: &Templates, point: &Point) {
        if let Some(broken) = self.equalities.iter().position(|it| point.value(it) != 0) {
            let (lost, error) =
                (self.equalities.remove(broken), |form: &Form| i64::try_from(point.value(form)).ok());
            let mended = |it: Form| {
                if point.value(&it) == 0 { Some(it) } else { blend(&it, error(&lost)?, &lost, -error(&it)?) }
            };
            self.equalities = std::mem::take(&mut self.equalities).into_iter().filter_map(mended).collect();
        }
        for (form, range) in templates.forms.iter().zip(&mut self.ranges) {
            let (value, mut thresholds) = (point.value(form), templates.thresholds.iter().copied());
            if value < range.low.into() {
                range.low = thresholds.rfind(|&it| i128::from(it) <= value).unwrap_or(i64::MIN);
            } else if value > range.high.into() {
                range.high = thresholds.find(|&it| i128::from(it) >= value).unwrap_or(i64::MAX);
            }
        }
    }

    pub fn claims(&self, templates: &Templates) -> Vec<(Form, Range)> {
        let bounds =
            templates.forms.iter().cloned().zip(self.ranges.iter().copied()).filter(|it| it.1 != Range::ALL);
        bounds
            .chain(self.equalities.iter().filter(|it| it.terms.len() > 1).map(|it| (it.clone(), Range::ZERO)))
            .collect()
    }
}
