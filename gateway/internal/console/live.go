package console

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A live page requests its own URL again, as an event stream. The stream renders the page
// repeatedly, and sends the regions that have changed. These are its events, and their data:
//
//	region      {"id", "html"}
//	fresh       none; sent each second while the page is up to date
//	stale       why the page is out of date
//	signed-out  why the session ended; the stream ends too
//	rewind      none; the job's output starts again from its beginning
//	output      {"text", "stderr"}

// streamCache is what a stream keeps between two renderings of its page.
type streamCache struct {
	names              map[string]string
	drawn              drawnMap
	stuck              cached[*stuck]
	presence, services cached[[]*apiv1.Event]
	diff               cached[*apiv1.DiffConfigResponse]
	chain              cached[*chain]
	rollout            cached[*apiv1.Rollout]
}

// kept returns the stream's cache, or an empty one if the request is not a stream.
func (v *request) kept() *streamCache { return cmp.Or(v.cache, new(streamCache)) }

// cached is a part of a page that is too expensive to load for every rendering.
type cached[T any] struct {
	value T
	key   string
	at    time.Time
}

// get loads the value again if the key has changed, or the value is as old as the slow interval.
func (c *cached[T]) get(key string, load func() (T, error)) (T, error) {
	if time.Since(c.at) >= slow {
		c.at = time.Time{}
	}
	return c.getByKey(key, load)
}

// getByKey loads the value again only if the key has changed.
func (c *cached[T]) getByKey(key string, load func() (T, error)) (T, error) {
	if key != c.key || c.at.IsZero() {
		value, err := load()
		if err != nil {
			return value, err
		}
		*c = cached[T]{value, key, time.Now()}
	}
	return c.value, nil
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

func (v *request) stream(load handler) {
	ctx, end := context.WithCancel(v.r.Context())
	var following sync.WaitGroup
	defer following.Wait()
	defer end()
	defer context.AfterFunc(v.closing, end)()
	v.w.Header().Set("Content-Type", "text/event-stream")
	v.w.Header().Set("X-Accel-Buffering", "no")
	out := &eventWriter{w: v.w, end: end}
	// The browser reconnects when a stream ends, so it is safe to end the stream after any failure.
	fail := func(err error) {
		if e := forConsole(err); e.Code == fault.Unauthorized {
			send(out, "signed-out", e.Message)
		} else if ctx.Err() == nil {
			send(out, "stale", e.Message)
		}
		end()
	}
	if err := v.authenticate(ctx); err != nil {
		fail(err)
		return
	}
	defer v.watchKey()()
	holder := v.holder()
	if err := v.streams.Take(holder, 1); err != nil {
		fail(httplimit.Report(ctx, err))
		return
	}
	defer v.streams.Release(holder, 1)
	if id := v.r.PathValue("id"); v.form.Has("follow") && id != "" {
		asUser := v.ctx // authenticate replaces v.ctx each second
		following.Go(func() {
			if err := v.follow(asUser, id, out); err != nil {
				fail(err)
			}
		})
	}
	v.cache = new(streamCache)
	fail(v.sendUpdates(ctx, load, out))
}

// sendUpdates sends the page's changed regions until ctx ends or rendering fails.
func (v *request) sendUpdates(ctx context.Context, load handler, out *eventWriter) error {
	sent := map[string][sha256.Size]byte{}
	for due := time.Now(); ; {
		if !time.Now().Before(due) {
			page, err := load(v)
			if err != nil {
				return err
			}
			if page == nil || page.base().Refresh == 0 {
				return fault.New(fault.InvalidArgs, "this page is not a live one")
			}
			for _, t := range v.templates.Regions(page.base().Page) {
				if t.Name() == page.base().unchanged {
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
			due = time.Now().Add(page.base().Refresh - quick/2)
		}
		send(out, "fresh", "")
		if err := backoff.Sleep(ctx, quick); err != nil {
			return err
		}
		if err := v.authenticate(ctx); err != nil {
			return err
		}
	}
}
