package ssl

import (
	"bytes"
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/go-acme/lego/v5/acme"
	"github.com/go-acme/lego/v5/acme/api"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// caTransport carries requests to a CA, one at a time.
type caTransport struct {
	// jobCtx cancels every request, because lego fetches the directory without a context.
	jobCtx  context.Context
	base    *http.Transport
	timeout time.Duration
	// status is the HTTP status of the latest reply, or 0 if the latest request got none.
	status int
	// retryAfter is the Retry-After header of the latest reply. lego keeps that header for only one kind of error.
	retryAfter time.Duration
}

func newCATransport(job context.Context, roots *x509.CertPool, timeout time.Duration) *caTransport {
	return &caTransport{jobCtx: job, timeout: timeout, base: &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}}
}

// connect fetches a CA's directory, and returns a client that signs with the key.
func (t *caTransport) connect(directory string, key crypto.Signer) (*api.Core, error) {
	return api.New(&http.Client{Transport: t}, "yak-agent", directory, "", key)
}

func (t *caTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	t.status, t.retryAfter = 0, 0
	ctx, cancel := context.WithTimeout(t.jobCtx, t.timeout)
	defer cancel()
	response, err := t.base.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, ACMEReplyBytes))
	if err != nil {
		return nil, err
	}
	t.status = response.StatusCode
	header := response.Header.Get("Retry-After")
	if seconds, err := strconv.ParseInt(header, 10, 32); err == nil {
		t.retryAfter = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(header); err == nil {
		t.retryAfter = time.Until(at)
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
}

// challengeError reports a challenge that the CA did not accept.
type challengeError struct {
	domain string
	*acme.ProblemDetails
}

func (r *challengeError) Unwrap() error { return r.ProblemDetails }

// explain turns a failure into a fault with the CA's own reason and retry time. what names the request that failed.
func (t *caTransport) explain(what string, err error, now time.Time) error {
	if t.jobCtx.Err() != nil {
		return t.jobCtx.Err()
	}
	if _, ours := errors.AsType[*fault.Error](err); ours {
		return err
	}
	if _, ok := errors.AsType[accountError](err); ok {
		what = "the account"
	}
	e := fault.New(fault.ExecutionFailed, "%s at the CA failed: %s", what, shorten(err))
	if problem, ok := errors.AsType[*acme.ProblemDetails](err); ok {
		e = explainProblem(what, problem, err)
	} else if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		e.Message += "; if this is a private CA, add its root to the agent's ca_roots"
	} else if _, ok := errors.AsType[*url.Error](err); ok || t.status >= http.StatusInternalServerError {
		e.Retryable = true
	}
	if t.retryAfter > 0 {
		at := now.Add(t.retryAfter).UTC().Format(time.RFC3339)
		e = e.After(t.retryAfter).With("retry_at", at)
		e.Message += "; try again at " + at
	}
	return e
}

// shorten quotes the start of an error, which may hold whatever a CA sent.
func shorten(err error) string { return fmt.Sprintf("%.1000q", err.Error()) }

func explainProblem(what string, problem *acme.ProblemDetails, err error) *fault.Error {
	reason := problem.Detail
	if r, ok := errors.AsType[*challengeError](err); ok {
		what = "the proof for " + r.domain
	}
	for _, sub := range problem.SubProblems {
		reason += fmt.Sprintf("; %s: %s", sub.Identifier.Value, sub.Detail)
	}
	kind := strings.TrimPrefix(problem.Type, "urn:ietf:params:acme:error:")
	e := fault.New(fault.ExecutionFailed, "the CA refused %s with %.100q: %.1000q", what, kind, reason).
		With("acme_type", fmt.Sprintf("%.200s", problem.Type))
	e.Retryable = problem.Type == acme.RateLimitedErrorType || problem.HTTPStatus >= http.StatusInternalServerError
	return e
}
