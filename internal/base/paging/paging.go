package paging

import "iter"

// Size returns the number of items on a page for which a caller asked.
func Size(asked int32) int {
	if asked <= 0 {
		return DefaultPageSize
	}
	return min(int(asked), PageSize)
}

// Budget is the room that is left on a page.
type Budget struct {
	Items, Bytes int
	used         bool
}

// NewBudget returns the room on an empty page for which a caller asked.
func NewBudget(asked int32) *Budget { return &Budget{Items: Size(asked), Bytes: PageBytes} }

// Take reports whether an item of so many bytes fits, and counts it if so. The first item
// fits whatever its size, so that paging always makes progress.
func (b *Budget) Take(bytes int) bool {
	if b.Items <= 0 || b.used && bytes > b.Bytes {
		return false
	}
	b.Items--
	b.Bytes -= bytes
	b.used = true
	return true
}

// Fit returns the leading items that fit the budget, and reports whether any are left over.
func Fit[T any](b *Budget, items []T, size func(T) int) (page []T, more bool) {
	for i, item := range items {
		if !b.Take(size(item)) {
			return items[:i], true
		}
	}
	return items, false
}

// All yields the items of every page. It calls fetch with an empty token first, and then
// with each token that fetch returns. It ends after an error.
func All[T any](fetch func(token string) (items []T, next string, err error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for token := ""; ; {
			items, next, err := fetch(token)
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
			if next == "" {
				return
			}
			token = next
		}
	}
}
