//! A vector whose copies share memory until they are written (copy on write). Copying it and
//! changing one item costs about the same at any length, and two copies can be compared by
//! looking only at the pages that they no longer share.

use std::{array, ops::Index, sync::Arc};

pub(crate) const PAGE: usize = 128;
const PAGES_PER_DIRECTORY: usize = 64;
const DIRECTORY: usize = PAGE * PAGES_PER_DIRECTORY;

type Directory<T> = [Arc<[T; PAGE]>; PAGES_PER_DIRECTORY];

#[derive(Clone, Default)]
pub(crate) struct CowVec<T> {
    directories: Vec<Arc<Directory<T>>>,
    len: usize,
}

impl<T: Clone + Default> CowVec<T> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        (index < self.len).then(|| &self[index])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len).map(|index| &self[index])
    }

    /// New items have the default value.
    pub(crate) fn resize(&mut self, len: usize) {
        (len..self.len).for_each(|index| *self.get_mut(index) = T::default());
        while self.directories.len() * DIRECTORY < len {
            let blank = Arc::new(array::from_fn(|_| T::default()));
            self.directories.push(Arc::new(array::from_fn(|_| Arc::clone(&blank))));
        }
        self.len = len;
    }

    pub(crate) fn push(&mut self, item: T) {
        self.resize(self.len + 1);
        *self.get_mut(self.len - 1) = item;
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let last = self.get(self.len.checked_sub(1)?).cloned();
        self.resize(self.len - 1);
        last
    }

    pub(crate) fn get_mut(&mut self, index: usize) -> &mut T {
        let directory = Arc::make_mut(&mut self.directories[index / DIRECTORY]);
        &mut Arc::make_mut(&mut directory[index / PAGE % PAGES_PER_DIRECTORY])[index % PAGE]
    }

    /// Leaves the page shared if the item is already so.
    pub(crate) fn set(&mut self, index: usize, item: T)
    where
        T: PartialEq,
    {
        if self[index] != item {
            *self.get_mut(index) = item;
        }
    }

    /// The first index, from `from` on, of an item that `other` may not have the same.
    pub(crate) fn next_unshared(&self, other: &Self, mut from: usize) -> Option<usize> {
        while from < self.len.min(other.len) {
            let [ours, theirs] = [self, other].map(|vec| &vec.directories[from / DIRECTORY]);
            let page = from / PAGE % PAGES_PER_DIRECTORY;
            let shared = match () {
                () if Arc::ptr_eq(ours, theirs) => DIRECTORY,
                () if Arc::ptr_eq(&ours[page], &theirs[page]) => PAGE,
                () => break,
            };
            from = (from + 1).next_multiple_of(shared).min(other.len);
        }
        (from < self.len).then_some(from)
    }
}

impl<T> Index<usize> for CowVec<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        &self.directories[index / DIRECTORY][index / PAGE % PAGES_PER_DIRECTORY][index % PAGE]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_differs_only_in_the_pages_that_were_written_or_added() {
        let mut old = CowVec::default();
        (0..20_000).for_each(|item| old.push(item));
        let mut new = old.clone();
        new.set(5, 5);
        new.set(9000, 0);
        assert_eq!((old[9000], new[9000]), (9000, 0));
        assert_eq!(new.next_unshared(&old, 0), Some(9000 / PAGE * PAGE));
        assert_eq!(new.next_unshared(&old, 9000 + PAGE), None);
        new.resize(20_001);
        assert_eq!(new.next_unshared(&old, 9000 + PAGE), Some(20_000));
        assert_eq!((new.pop(), new.pop(), old.len()), (Some(0), Some(19_999), 20_000));
    }
}
