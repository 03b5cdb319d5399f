package sqlquery

import (
	"reflect"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/internal/base/fault"
)

const driverRemedy = "build the agent with the driver version in yakgate's go.mod"

// standIn is the connection of another driver version, whose handle has the type H.
type standIn[H any] struct {
	connection
	db H
}

// holderOf stands in for the driver's exported struct that refers to a connection of the type C.
func holderOf[C any]() reflect.Type {
	return reflect.TypeOf(struct {
		other *int
		conn  C
	}{})
}

func TestAnIncompatibleDriverRefusesQueriesAndOpensNoDatabase(t *testing.T) {
	type renamed struct {
		connection
		Handle uintptr
	}
	type embedded struct{ *standIn[uintptr] }
	const noField, noType = `no field "db" of type uintptr`, "connection type cannot be found"
	for name, c := range map[string]struct {
		holder reflect.Type
		cause  string
	}{
		"the field is renamed":            {holderOf[*renamed](), noField},
		"the field is a pointer":          {holderOf[*standIn[*int]](), noField},
		"the field is another number":     {holderOf[*standIn[uint64]](), noField},
		"the field is in an embedded one": {holderOf[*embedded](), noField},
		"the connection is no pointer":    {holderOf[standIn[uintptr]](), noType},
		"there is no connection":          {holderOf[*string](), noType},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEngine(nil, c.holder)
			_, err := querytest.Run(t, e.command(), "SELECT 1")
			wantFault(t, "SELECT 1", err, fault.CapabilityMissing, c.cause)
			wantFault(t, "SELECT 1", err, fault.CapabilityMissing, driverRemedy)
			for range SQLQueries {
				if db := <-e.idle; db.driver != nil {
					t.Error("SQLite was used")
				}
			}
		})
	}
}

func TestTheHandleIsReadOnlyFromTheTypeThatWasChecked(t *testing.T) {
	holder := holderOf[*standIn[uintptr]]()
	field, err := findHandleField(holder)
	if err != nil {
		t.Fatal(err)
	}
	if handle, err := field.read(&standIn[uintptr]{db: 42}); handle != 42 || err != nil {
		t.Errorf("got %d, %v", handle, err)
	}
	// The check at start passes, and then the real driver opens a connection of another type.
	_, err = querytest.Run(t, newEngine(nil, holder).command(), "SELECT 1")
	wantFault(t, "SELECT 1", err, fault.CapabilityMissing, "a connection of an unexpected type")
}
