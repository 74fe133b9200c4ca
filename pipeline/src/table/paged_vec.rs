//! A vector that grows by whole pages, which another thread has allocated. So a packet core can
//! make room for more items without allocating, and without moving those that it has.

use std::ops::{Index, IndexMut};

pub(crate) struct PagedVec<T, const PAGE: usize> {
    /// It has room for the largest number of pages from the start.
    pages: Vec<Box<[T; PAGE]>>,
}

impl<T: Default, const PAGE: usize> PagedVec<T, PAGE> {
    /// The pages that take a vector from `had` items to `wanted`, of at most `most`.
    pub(crate) fn pages_between(had: usize, wanted: usize, most: usize) -> Self {
        let mut pages = Vec::with_capacity(most.div_ceil(PAGE));
        pages.extend((had.div_ceil(PAGE)..wanted.div_ceil(PAGE)).map(|_| Self::page()));
        Self { pages }
    }

    fn page() -> Box<[T; PAGE]> {
        let page: Box<[T]> = (0..PAGE).map(|_| T::default()).collect();
        page.try_into().unwrap_or_else(|_| unreachable!("it has a page's length"))
    }

    /// Makes room for `wanted` items. It allocates only if `spare` has too few pages.
    pub(crate) fn grow(&mut self, wanted: usize, spare: &mut Self) {
        while self.pages.len() * PAGE < wanted {
            self.pages.push(spare.pages.pop().unwrap_or_else(Self::page));
        }
    }
}

impl<T, const PAGE: usize> PagedVec<T, PAGE> {
    #[inline(always)]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        Some(&self.pages.get(index as usize / PAGE)?[index as usize % PAGE])
    }
}

impl<T, const PAGE: usize> Index<u32> for PagedVec<T, PAGE> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: u32) -> &T {
        &self.pages[index as usize / PAGE][index as usize % PAGE]
    }
}

impl<T, const PAGE: usize> IndexMut<u32> for PagedVec<T, PAGE> {
    #[inline(always)]
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.pages[index as usize / PAGE][index as usize % PAGE]
    }
}
