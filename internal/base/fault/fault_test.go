package fault_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestAWrappedErrorKeepsItsCodeAndCause(t *testing.T) {
	err := fmt.Errorf("saving: %w", fault.Retry(fault.Unavailable, "the disk: %w", io.ErrShortWrite))
	if e := fault.From(err); e.Code != fault.Unavailable || !fault.IsRetryable(err) || e.Message != "saving: the disk: short write" || !errors.Is(e, io.ErrShortWrite) {
		t.Errorf("got %#v", e)
	}
	if fault.From(nil) != nil || fault.Is(nil, fault.Internal) || fault.IsRetryable(nil) || fault.Status(nil) != nil || fault.FromStatus(nil) != nil {
		t.Error("nil is no error")
	}
}

func TestForeignErrorsGetTheNearestCode(t *testing.T) {
	for _, c := range []struct {
		err       error
		code      fault.Code
		retryable bool
	}{
		{io.EOF, fault.Internal, false},
		{context.Canceled, fault.Cancelled, false},
		{context.DeadlineExceeded, fault.Timeout, true},
		{status.Error(codes.Unavailable, "down"), fault.Unavailable, true},
		{status.Error(codes.DeadlineExceeded, "slow"), fault.Timeout, true},
		{status.Error(codes.Unauthenticated, "who"), fault.Unauthorized, false},
		{status.Error(codes.Unknown, "odd"), fault.Internal, false},
		{status.Error(codes.DataLoss, "odd"), fault.Internal, false},
	} {
		if e := fault.FromStatus(c.err); e.Code != c.code || e.Retryable != c.retryable {
			t.Errorf("%v: got %s, retryable %v", c.err, e.Code, e.Retryable)
		}
	}
	if e := fault.FromProto(nil); e.Code != fault.Internal {
		t.Errorf("a missing error reads as %s", e.Code)
	}
}

func TestDetailsDoNotChangeASharedError(t *testing.T) {
	shared := fault.Field("name", "is empty")
	later := shared.With("a", "b").After(time.Microsecond)
	if shared.Retryable || len(shared.Details) != 1 || shared.Error() != "name: is empty" || shared.RetryAfter() != 0 {
		t.Errorf("the original became %#v", shared)
	}
	if !later.Retryable || later.RetryAfter() != time.Millisecond || later.Details["field"] != "name" || later.Details["a"] != "b" {
		t.Errorf("the copy is %#v", later)
	}
}

func TestEveryCodeCrossesGRPCWhole(t *testing.T) {
	for number := range agentv1.ErrorCode_name {
		if number == 0 {
			continue
		}
		sent := fault.New(fault.Code(number), "bad \xff byte").With("k\xff", "v\xff").After(3 * time.Second)
		st := fault.Status(sent)
		if (st.Code() == codes.Internal) != (sent.Code == fault.Internal) {
			t.Errorf("%s has the status %s", sent.Code, st.Code())
		}
		if _, err := proto.Marshal(st.Proto()); err != nil {
			t.Fatal(err)
		}
		if got := fault.FromStatus(st.Err()); !proto.Equal(got.Proto(), sent.Proto()) || got.RetryAfter() != 3*time.Second {
			t.Errorf("%s came back as %#v", sent.Code, got)
		}
		if info, _ := st.Details()[1].(*errdetails.RetryInfo); info.GetRetryDelay().AsDuration() != 3*time.Second {
			t.Errorf("%s: standard clients are told %v", sent.Code, info)
		}
	}
}

func TestAnUnknownOutcomeHasStatusesThatGenericClientsDoNotRetry(t *testing.T) {
	err := fault.New(fault.OutcomeUnknown, "it may have run")
	if code, number := fault.Status(err).Code(), fault.HTTPStatus(err); code != codes.Unknown || number != 424 {
		t.Errorf("it is %s over gRPC, and %d over HTTP", code, number)
	}
}

func TestSuggestOffersOnlyANearWord(t *testing.T) {
	known := []string{"PING", "SITE_CREATE", "SITE_DELETE"}
	for typed, want := range map[string]string{
		"pnig": "PING", "site-create": "SITE_CREATE", "SITE_DELET": "SITE_DELETE", "REBOOT": "", "": "", strings.Repeat("PING", 100): "",
	} {
		if want != "" {
			want = fmt.Sprintf(" (did you mean %q?)", want)
		}
		if got := fault.Suggest(typed, known); got != want {
			t.Errorf("%.20q: got %q, want %q", typed, got, want)
		}
	}
}
