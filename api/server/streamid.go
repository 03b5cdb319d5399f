package server

import (
	"context"
	"reflect"
	"sync"

	"google.golang.org/grpc"
)

// streamIDField is where gRPC's type for a stream has its ID. Finding a field by name is too slow for each call.
var streamIDField struct {
	once  sync.Once
	index []int
}

// streamID returns the ID of a call's HTTP/2 stream. gRPC does not export it, so it is read by reflection.
// If a later gRPC has no such field, the result is 0, which is never an open stream, and a test fails.
func streamID(ctx context.Context) uint32 {
	stream := reflect.Indirect(reflect.ValueOf(grpc.ServerTransportStreamFromContext(ctx)))
	if stream.Kind() != reflect.Struct {
		return 0
	}
	streamIDField.once.Do(func() {
		if field, ok := stream.Type().FieldByName("id"); ok && field.Type.Kind() == reflect.Uint32 {
			streamIDField.index = field.Index
		}
	})
	if streamIDField.index == nil {
		return 0
	}
	return uint32(stream.FieldByIndex(streamIDField.index).Uint())
}
