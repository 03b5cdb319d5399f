package paging

// Size returns the size of a page for which a caller asked.
func Size(asked int32) int {
	if asked <= 0 {
		return DefaultPageSize
	}
	return min(int(asked), PageSize)
}
