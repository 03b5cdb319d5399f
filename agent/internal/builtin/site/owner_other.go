//go:build !unix

package site

import "io/fs"

const openNoLink = 0

type ownership struct{ user, group, links int }

// ownershipOf reports no links, so that no file counts as a log to protect. This system has no permission bits.
func ownershipOf(fs.FileInfo) ownership { return ownership{user: -1, group: -1} }
