package server_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// rawClient calls any method from its descriptor, with none of the Go client's help.
type rawClient struct {
	g    *harness.Gateway
	conn *grpc.ClientConn
	web  *http.Transport
}

func newRawClient(t *testing.T, g *harness.Gateway) rawClient {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(must(client.LoadProfile(g.Profile)).CA))
	d := rawClient{g, must(grpc.NewClient(g.APIAddr, grpc.WithTransportCredentials(credentials.NewTLS(config)))), &http.Transport{TLSClientConfig: config}}
	t.Cleanup(func() { _ = d.conn.Close(); d.web.CloseIdleConnections() })
	return d
}

// attempt is one call. Of a stream it reads at most so many messages.
type attempt struct {
	method   protoreflect.MethodDescriptor
	headers  map[string]string
	request  string
	messages int
}

func (d rawClient) overGRPC(a attempt) (reply string, err error) {
	ctx, cancel := context.WithCancel(metadata.NewOutgoingContext(d.g.Context(), metadata.New(a.headers)))
	defer cancel()
	req := dynamicpb.NewMessage(a.method.Input())
	if err := protojson.Unmarshal([]byte(a.request), req); err != nil {
		return "", err
	}
	stream := must(d.conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, fmt.Sprintf("/%s/%s", a.method.Parent().FullName(), a.method.Name())))
	_ = stream.SendMsg(req) // RecvMsg reports any failure
	for range a.messages {
		m := dynamicpb.NewMessage(a.method.Output())
		if err := stream.RecvMsg(m); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return reply, fault.FromStatus(err)
		}
		reply += protojson.Format(m)
	}
	return reply, nil
}

// route spells an attempt as the method's annotation says.
func (d rawClient) route(ctx context.Context, a attempt) *http.Request {
	rule := proto.GetExtension(a.method.Options(), annotations.E_Http).(*annotations.HttpRule)
	pattern := rule.ProtoReflect().WhichOneof(rule.ProtoReflect().Descriptor().Oneofs().ByName("pattern"))
	path, query, body := rule.ProtoReflect().Get(pattern).String(), url.Values{}, ""
	var fields map[string]json.RawMessage
	_ = json.Unmarshal([]byte(a.request), &fields) // the call over gRPC has checked it
	for name, raw := range fields {
		if value := strings.Trim(string(raw), `"`); strings.Contains(path, "{"+name+"}") {
			path = strings.Replace(path, "{"+name+"}", value, 1)
		} else if rule.GetBody() == "" {
			query.Set(name, value)
		}
	}
	if rule.GetBody() != "" {
		body = a.request
	}
	return must(http.NewRequestWithContext(ctx, strings.ToUpper(string(pattern.Name())), "https://"+d.g.APIAddr+path+"?"+query.Encode(), strings.NewReader(body)))
}

func (d rawClient) overREST(a attempt) (reply string, err error) {
	req := d.route(d.g.Context(), a)
	for name, value := range a.headers {
		req.Header.Set(name, value)
	}
	response, err := d.web.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.Header.Get("Content-Type") == "text/event-stream" {
		for lines, n := bufio.NewScanner(response.Body), 0; n < a.messages && lines.Scan(); {
			if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
				reply, n = reply+data, n+1
			} else if lines.Text() == "event: error" && lines.Scan() { // refused after the headers had gone
				return reply, restError(strings.TrimPrefix(lines.Text(), "data: "))
			}
		}
		return reply, nil
	}
	body := string(must(io.ReadAll(response.Body)))
	if response.StatusCode == http.StatusOK {
		return body, nil
	}
	if err = restError(body); fault.HTTPStatus(err) != response.StatusCode {
		err = fmt.Errorf("status %d with %s", response.StatusCode, body)
	}
	return "", err
}

func restError(body string) error {
	failure := new(apiv1.ErrorResponse)
	if err := protojson.Unmarshal([]byte(body), failure); err != nil {
		return fmt.Errorf("%w in %q", err, body)
	}
	return fault.FromProto(failure.GetError())
}
