package console

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A page is live by asking for its own address again, as an event stream. The page
// is then made over and over, and those of its regions that have changed are sent:
//
//	region      {"id", "html"}
//	fresh       each second in which the page is as true as its pace allows
//	stale       why it is not
//	signed-out  why; the stream ends
//	rewind      a job's output starts over
//	output      {"text", "stderr"}

// memory is what a stream keeps from one making of its page to the next.
type memory struct {
	names    map[string]string
	drawn    drawnMap
	stuck    kept[*stuck]
	presence kept[[]*apiv1.Event]
	diff     kept[string]
}

func (m *memory) name(serverID string) string {
	if m == nil {
		return ""
	}
	return m.names[serverID]
}

// kept is a part of a page that is too costly to make at the page's pace.
type kept[T any] struct {
	value T
	key   string
	at    time.Time
}

// get makes the value again if it is old, or the key has changed.
func (k *kept[T]) get(key string, load func() (T, error)) (T, error) {
	if time.Since(k.at) >= slow {
		k.at = time.Time{}
	}
	return k.until(key, load)
}

// until makes the value again only if the key has changed.
func (k *kept[T]) until(key string, load func() (T, error)) (T, error) {
	if key != k.key || k.at.IsZero() {
		value, err := load()
		if err != nil {
			return value, err
		}
		*k = kept[T]{value, key, time.Now()}
	}
	return k.value, nil
}

// eventWriter is safe for concurrent use. It ends the stream when a write fails.
type eventWriter struct {
	mu  sync.Mutex
	w   http.ResponseWriter
	end context.CancelFunc
}

func send[T any](e *eventWriter, event string, data T) {
	e.mu.Lock()
	defer e.mu.Unlock()
	control := http.NewResponseController(e.w)
	_ = control.SetWriteDeadline(time.Now().Add(wirelimit.RequestTime)) // net/http's own writers all can
	fmt.Fprintf(e.w, "event: %s\ndata: ", event)
	encoder := json.NewEncoder(e.w)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(data)
	fmt.Fprintln(e.w)
	if err != nil || control.Flush() != nil {
		e.end()
	}
}

type region struct {
	ID   string `json:"id"`
	HTML string `json:"html"`
}

func (v *visit) stream(load handler) {
	ctx, end := context.WithCancel(v.r.Context())
	var following sync.WaitGroup
	defer following.Wait()
	defer end()
	defer context.AfterFunc(v.closing, end)()
	v.w.Header().Set("Content-Type", "text/event-stream")
	v.w.Header().Set("X-Accel-Buffering", "no")
	out := &eventWriter{w: v.w, end: end}
	// The browser asks again when a stream ends, so any failure may end it.
	fail := func(err error) {
		if e := forConsole(err); e.Code == fault.Unauthorized {
			send(out, "signed-out", e.Message)
		} else if ctx.Err() == nil {
			send(out, "stale", e.Message)
		}
		end()
	}
	if err := v.identify(ctx); err != nil {
		fail(err)
		return
	}
	leave, err := v.countStream(v.who.GetTenant().GetId())
	if err != nil {
		fail(err)
		return
	}
	defer leave()
	if asUser, id := v.ctx, v.r.PathValue("id"); v.form.Has("follow") && id != "" {
		following.Go(func() {
			if err := v.follow(asUser, id, out); err != nil {
				fail(err)
			}
		})
	}
	v.memory = new(memory)
	fail(v.keepFresh(ctx, load, out))
}

func (v *visit) keepFresh(ctx context.Context, load handler, out *eventWriter) error {
	sent := map[string][sha256.Size]byte{}
	for due := time.Now(); ; {
		if !time.Now().Before(due) {
			page, err := load(v)
			if err != nil {
				return err
			}
			if page == nil || page.framed().Pace == 0 {
				return fault.New(fault.InvalidArgs, "this page is not a live one")
			}
			for _, t := range v.templates.Regions(page.framed().Page) {
				if t.Name() == page.framed().unchanged {
					continue
				}
				var html strings.Builder
				if err := t.Execute(&html, page); err != nil {
					return err
				}
				if hash := sha256.Sum256([]byte(html.String())); hash != sent[t.Name()] {
					sent[t.Name()] = hash
					send(out, "region", region{t.Name(), html.String()})
				}
			}
			due = time.Now().Add(page.framed().Pace - quick/2)
		}
		send(out, "fresh", "")
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(quick):
		}
		if err := v.identify(ctx); err != nil {
			return err
		}
	}
}

func (c *Console) countStream(tenantID string) (leave func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.streams[tenantID] >= ConsoleStreams {
		return nil, fault.New(fault.LimitExceeded, "the tenant has %d live pages open on this gateway, which is the limit; close some", ConsoleStreams)
	}
	c.streams[tenantID]++
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.streams[tenantID]--; c.streams[tenantID] == 0 {
			delete(c.streams, tenantID)
		}
	}, nil
}
