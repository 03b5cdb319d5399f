package redisstore

import (
	"fmt"
	"testing"

	"github.com/yakgate/yakgate/internal/testbed"
	"github.com/yakgate/yakgate/store"
	"github.com/yakgate/yakgate/store/storetest"
)

func TestConformance(t *testing.T) {
	r := testbed.Redis(t)
	storetest.Run(t, func(t *testing.T) store.Store {
		s, err := Open(t.Context(), Options{URL: fmt.Sprintf("%s?prefix=%x", r.URL, store.NewVersion())})
		if err != nil {
			t.Fatal(err)
		}
		return s
	})
}
