package webproc

import (
	"reflect"
	"testing"
)

func FuzzAProcessStatusGivesAUserWithAGroupOrNone(f *testing.F) {
	const status = "Name:\tnginx\nUid:\t0\t0\t0\t33\nGid:\t0\t0\t0\t34\nGroups:\t4 1000 \n"
	if got, _ := parseUser(status); !reflect.DeepEqual(got, User{ID: 33, Groups: []int{34, 4, 1000}}) {
		f.Errorf("got %+v", got)
	}
	f.Add(status)
	f.Add("Uid:\t1\nGid:")
	f.Fuzz(func(t *testing.T, status string) {
		if u, ok := parseUser(status); ok != (len(u.Groups) > 0) {
			t.Errorf("%q gave %+v, %t", status, u, ok)
		}
	})
}
