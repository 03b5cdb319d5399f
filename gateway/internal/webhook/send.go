package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"syscall"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/version"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

var errGone = errors.New("the receiver answered 410 Gone, so nothing more is sent; " +
	"delete the webhook, and create another if that was a mistake")

// sender posts to one receiver.
type sender struct {
	url    string
	key    []byte
	client *http.Client
}

func newSender(target *url.URL, key []byte, allowed []netip.Prefix) *sender {
	// Control checks the address that is really dialled, whatever DNS answered earlier. The client
	// uses no proxy, because a proxy would dial without this check. It follows no redirect either.
	dialer := &net.Dialer{Control: func(_, address string, _ syscall.RawConn) error {
		dialled, err := netip.ParseAddrPort(address)
		if err != nil {
			return err
		}
		return checkAddress(dialled.Addr(), target.Scheme, allowed)
	}}
	return &sender{url: target.String(), key: key, client: &http.Client{
		Timeout:       WebhookTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialContext: dialer.DialContext, DisableCompression: true, TLSHandshakeTimeout: WebhookTimeout,
			MaxResponseHeaderBytes: WebhookReplyBytes, IdleConnTimeout: time.Minute,
		},
	}}
}

// messageID returns the same ID for an event on every try and on every gateway. It covers the
// event's time, because two events can have one sequence number after the store is restored.
func messageID(e *apiv1.Event) string {
	at := e.GetTime().AsTime().UnixNano()
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %d %d %s", e.GetPartition(), e.GetSeq(), at, e.GetType()))
	return fmt.Sprintf("evt_%x", sum[:16])
}

func payload(e *apiv1.Event) ([]byte, error) {
	data, err := protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(e)
	if err != nil {
		return nil, err
	}
	return json.Marshal(struct {
		Type      string          `json:"type"`
		Timestamp time.Time       `json:"timestamp"`
		Data      json.RawMessage `json:"data"`
	}{e.GetType(), e.GetTime().AsTime(), data})
}

// signature is the symmetric scheme of Standard Webhooks.
func signature(key []byte, id, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(id + "." + timestamp + "."))
	mac.Write(body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// send makes one try. Its error holds neither the URL nor the reply's body, and may
// say how long to wait.
func (s *sender) send(ctx context.Context, id string, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url, bytes.NewReader(body))
	if err != nil {
		return explain(err)
	}
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "yakgate/"+version.String())
	request.Header.Set("Webhook-Id", id)
	request.Header.Set("Webhook-Timestamp", timestamp)
	request.Header.Set("Webhook-Signature", signature(s.key, id, timestamp, body))
	reply, err := s.client.Do(request)
	if err != nil {
		return explain(err)
	}
	defer reply.Body.Close()
	_, _ = io.CopyN(io.Discard, reply.Body, WebhookReplyBytes) // Read the body, so that the connection can be reused.
	switch status := reply.StatusCode; {
	case status/100 == 2:
		return nil
	case status == http.StatusGone:
		return errGone
	case status/100 == 3:
		return fault.Retry(fault.Unavailable,
			"the receiver answered %d, and redirects are not followed; create a webhook with the final URL", status)
	}
	failure := fault.Retry(fault.Unavailable, "the receiver answered %d %s", reply.StatusCode, http.StatusText(reply.StatusCode))
	if wait := retryAfter(reply.Header.Get("Retry-After")); wait > 0 {
		return failure.After(min(wait, WebhookRetryAfter))
	}
	return failure
}

func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(header); err == nil {
		return time.Until(at)
	}
	return 0
}

// explain turns an HTTP client's error into one that does not quote the URL.
func explain(err error) error {
	if refusal, ok := errors.AsType[*fault.Error](err); ok {
		return refusal
	}
	if lookup, ok := errors.AsType[*net.DNSError](err); ok && lookup.IsNotFound {
		return fault.Retry(fault.Unavailable, "the name %q is not in DNS", lookup.Name)
	}
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		if wrapper.Timeout() {
			return fault.Retry(fault.Timeout, "the receiver did not answer within %s", WebhookTimeout)
		}
		err = wrapper.Err
	}
	return fault.Retry(fault.Unavailable, "cannot reach the receiver: %.300q", err.Error())
}
