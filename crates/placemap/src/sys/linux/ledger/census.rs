//! Counting what the table holds.

use super::charge::{self, Weight};
use super::page::Word;
use super::table::{self, Level};
use crate::model::Span;

#[derive(Default)]
pub struct Census {
    pub runs: usize,
    weight: Weight,
}

impl Census {
    /// It is exact if no other thread changes anything meanwhile.
    pub fn take() -> Self {
        let (mut census, mut last) = (Self::default(), Word::VACANT);
        Level::TOP.for_each(Span::new(0, table::END), &mut |word, len| {
            census.runs += usize::from(word != last && word != Word::VACANT);
            census.weight.count(word.pages(), len as isize);
            last = word;
        });
        census
    }

    /// In a forked child, whose sums may hold parts of other threads' changes.
    pub fn correct_sums(&self) {
        charge::PAGES.correct(self.weight.charged as usize);
        charge::UNCOUNTED.correct(self.weight.uncounted as usize);
    }
}
