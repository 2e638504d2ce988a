// Package browsertest drives headless Chromium for the tests of pages.
package browsertest
