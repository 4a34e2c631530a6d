// Package browser tests the console's and the examples' pages in headless Chromium.
package browser
