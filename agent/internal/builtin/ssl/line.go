package ssl

import (
	"bytes"
	"context"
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

	"github.com/yakgate/yakgate/internal/base/fault"
)

// line carries one job's requests to a CA, one at a time.
type line struct {
	// job ends every request, since lego fetches the directory without a context.
	job       context.Context
	transport *http.Transport
	// retryAfter is from the latest reply. lego keeps it for one kind of error only.
	retryAfter time.Duration
}

func newLine(job context.Context, roots *x509.CertPool) *line {
	return &line{job: job, transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}}
}

func (l *line) RoundTrip(request *http.Request) (*http.Response, error) {
	l.retryAfter = 0
	ctx, cancel := context.WithTimeout(l.job, ACMERequest)
	defer cancel()
	response, err := l.transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, ACMEReplyBytes))
	if err != nil {
		return nil, err
	}
	header := response.Header.Get("Retry-After")
	if seconds, err := strconv.ParseInt(header, 10, 32); err == nil {
		l.retryAfter = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(header); err == nil {
		l.retryAfter = time.Until(at)
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
}

// refusal is a challenge that the CA did not accept.
type refusal struct {
	domain string
	*acme.ProblemDetails
}

func (r *refusal) Unwrap() error { return r.ProblemDetails }

// explain turns a failed order into a fault with the CA's own reason and retry time.
func (l *line) explain(err error, now time.Time) error {
	if l.job.Err() != nil {
		return l.job.Err()
	}
	if _, ours := errors.AsType[*fault.Error](err); ours {
		return err
	}
	e := fault.New(fault.ExecutionFailed, "the order at the CA failed: %.1000q", err.Error())
	if problem, ok := errors.AsType[*acme.ProblemDetails](err); ok {
		e = explainProblem(problem, err)
	} else if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		e.Message += "; if this is a private CA, add its root to the agent's ca_roots"
	} else if _, ok := errors.AsType[*url.Error](err); ok {
		e.Retryable = true
	}
	if l.retryAfter > 0 {
		at := now.Add(l.retryAfter).UTC().Format(time.RFC3339)
		e = e.After(l.retryAfter).With("retry_at", at)
		e.Message += "; try again at " + at
	}
	return e
}

func explainProblem(problem *acme.ProblemDetails, err error) *fault.Error {
	what, reason := "the order", problem.Detail
	if r, ok := errors.AsType[*refusal](err); ok {
		what = "the proof for " + r.domain
	}
	for _, sub := range problem.SubProblems {
		reason += fmt.Sprintf("; %s: %s", sub.Identifier.Value, sub.Detail)
	}
	kind := strings.TrimPrefix(problem.Type, "urn:ietf:params:acme:error:")
	e := fault.New(fault.ExecutionFailed, "the CA refused %s with %.100q: %.1000q", what, kind, reason).With("acme_type", fmt.Sprintf("%.200s", problem.Type))
	e.Retryable = problem.Type == acme.RateLimitedErrorType || problem.HTTPStatus >= http.StatusInternalServerError
	return e
}
