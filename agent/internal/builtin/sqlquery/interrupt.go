package sqlquery

import (
	"context"
	"reflect"

	"modernc.org/libc"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// handleField locates the sqlite3* handle in the driver's connection. The driver interrupts a statement only until
// its first row, so QUERY calls sqlite3_interrupt itself. The driver keeps the handle in a private field, and a
// program that links this package may be built with a driver version in which that field differs.
type handleField struct {
	connType reflect.Type // a pointer to a struct
	index    int
}

// findHandleField checks the driver's connection type without opening a database. That type is private too, so it
// is taken from a field of holder, which is an exported struct that refers to a connection.
func findHandleField(holder reflect.Type) (handleField, error) {
	for i := range holder.NumField() {
		connType := holder.Field(i).Type
		isStructPointer := connType.Kind() == reflect.Pointer && connType.Elem().Kind() == reflect.Struct
		if !isStructPointer || !connType.Implements(reflect.TypeFor[connection]()) {
			continue
		}
		// A longer index means a field of an embedded struct, which could be a nil pointer.
		field, found := connType.Elem().FieldByName("db")
		if !found || len(field.Index) != 1 || field.Type != reflect.TypeFor[uintptr]() {
			return handleField{}, incompatibleDriver(`its connection has no field "db" of type uintptr`)
		}
		return handleField{connType: connType, index: field.Index[0]}, nil
	}
	return handleField{}, incompatibleDriver("its connection type cannot be found")
}

// read returns the handle of an open connection, which must be of the type that findHandleField checked.
func (f handleField) read(conn any) (uintptr, error) {
	if reflect.TypeOf(conn) != f.connType {
		return 0, incompatibleDriver("it opened a connection of an unexpected type")
	}
	return uintptr(reflect.ValueOf(conn).Elem().Field(f.index).Uint()), nil
}

func incompatibleDriver(cause string) error {
	return fault.New(fault.CapabilityMissing, "QUERY is disabled, because it could not interrupt a query with this "+
		"agent's version of modernc.org/sqlite: %s; build the agent with the driver version in yakgate's go.mod", cause)
}

// interruptWith interrupts a connection's statement when ctx ends. Call stop before closing the connection.
func interruptWith(ctx context.Context, handle uintptr) (stop func()) {
	interrupted := make(chan struct{})
	cancel := context.AfterFunc(ctx, func() {
		defer close(interrupted)
		tls := libc.NewTLS()
		defer tls.Close()
		sqlite3.Xsqlite3_interrupt(tls, handle)
	})
	return func() {
		if !cancel() {
			<-interrupted
		}
	}
}
