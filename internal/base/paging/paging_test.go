package paging

import (
	"errors"
	"slices"
	"testing"
)

func TestAPageEndsAtItsCountOrItsBytesButIsNeverEmpty(t *testing.T) {
	for _, c := range []struct {
		asked int32
		sizes []int
		want  int
	}{
		{2, []int{1, 1, 1}, 2},
		{3, []int{1, 1, 1}, 3},
		{9, []int{PageBytes - 1, 1, 1}, 2},
		{9, []int{PageBytes + 1, 1}, 1},
		{0, make([]int, 2*PageSize), DefaultPageSize},
		{2 * PageSize, make([]int, 2*PageSize), PageSize},
	} {
		page, more := Fit(NewBudget(c.asked), c.sizes, func(n int) int { return n })
		if len(page) != c.want || more != (c.want < len(c.sizes)) {
			t.Errorf("asked for %d of %.3v: got %d and more=%t, want %d", c.asked, c.sizes, len(page), more, c.want)
		}
	}
}

func TestAllFollowsTokensPastAnEmptyPageAndStopsAtAnError(t *testing.T) {
	broken := errors.New("broken")
	var got []int
	var last error
	for n, err := range All(func(token string) ([]int, string, error) {
		switch token {
		case "":
			return []int{1, 2}, "empty", nil
		case "empty":
			return nil, "third", nil
		case "third":
			return []int{3}, "bad", nil
		}
		return nil, "bad", broken
	}) {
		got, last = append(got, n), err
	}
	if !slices.Equal(got, []int{1, 2, 3, 0}) || !errors.Is(last, broken) {
		t.Errorf("got %v and %v", got, last)
	}
}
