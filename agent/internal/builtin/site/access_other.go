//go:build !linux

package site

func hasACL(string) bool { return false }
