package rest

import (
	"context"
	"net/url"
	"strings"
	"testing"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// FuzzAnAcceptedFilterReachesTheRequest compares checkQuery with grpc-gateway's parser.
func FuzzAnAcceptedFilterReachesTheRequest(f *testing.F) {
	for _, query := range []string{
		"metadata[a]=1&metadata[b]=2", "metadata[a]]=1", "metadata[]=1", "metadata[a[b]]=1", "metadata[=1", "metadata[%0A]=1",
		"metadata=a&metadata=b", "metadata.key=a", "type=a&type=b", "type[=a", "server_id=a&serverId=b",
	} {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, text string) {
		query, _ := url.ParseQuery(text)
		req := new(apiv1.ListJobsRequest)
		if runtime.PopulateQueryParameters(req, query, new(utilities.DoubleArray)) != nil ||
			checkQuery(context.WithValue(t.Context(), queryKey{}, query), req) != nil {
			return
		}
		arrived := url.Values{"type": {req.GetType()}, "server_id": {req.GetServerId()}, "serverId": {req.GetServerId()}}
		for key, value := range req.GetMetadata() {
			arrived.Set("metadata["+key+"]", value)
		}
		for name, values := range query {
			watched := strings.HasPrefix(name, "metadata") || strings.HasPrefix(name, "type") || strings.HasPrefix(name, "server")
			if watched && (len(values) != 1 || !arrived.Has(name) || arrived.Get(name) != values[0]) {
				t.Errorf("%s=%q was accepted, and the request is %v", name, values, req)
			}
		}
	})
}
