# Builds and installs the C library and the command: make && make install PREFIX=DIR
PREFIX ?= /usr/local
CARGO ?= cargo
CARGO_TARGET_DIR ?= target

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
NAME := libplacemap_win32
# The ABI only grows, so this number stays.
SONAME := $(NAME).so.0
PACKAGES := placemap.pc placemap-companions.pc placemap-as-windows.pc
# A folder apart, since a program linked with target/release would not find the soname there.
BUILD := $(CARGO_TARGET_DIR)/install
SOURCES := Cargo.toml Cargo.lock Makefile $(wildcard crates/*/Cargo.toml) \
	$(shell find crates/*/src crates/*/build.rs -name '*.rs')

prefix := $(shell realpath -ms -- "$(PREFIX)")
lib := $(DESTDIR)$(prefix)/lib
headers := $(DESTDIR)$(prefix)/include/placemap
fill = { echo 'prefix=$(prefix)' | sed 's/ /\\ /g'; sed 's/@VERSION@/$(VERSION)/' $(1); }

.PHONY: all install uninstall
all: $(BUILD)/stamp

# With the stamp, `sudo make install` needs no Cargo.
$(BUILD)/stamp: $(SOURCES)
	$(CARGO) build --release --locked --target-dir "$(BUILD)" -p placemap-cli
	$(CARGO) rustc --release --locked --target-dir "$(BUILD)" -p placemap-win32 --lib \
		--crate-type cdylib,staticlib -- -C link-arg=-Wl,-soname,$(SONAME)
	touch $@

install: all
	install -d "$(DESTDIR)$(prefix)/bin" "$(headers)" "$(lib)/pkgconfig" "$(lib)/cmake/placemap"
	install "$(BUILD)/release/placemap" "$(DESTDIR)$(prefix)/bin"
	install "$(BUILD)/release/$(NAME).so" "$(lib)/$(SONAME)"
	ln -sf $(SONAME) "$(lib)/$(NAME).so"
	install -m 644 "$(BUILD)/release/$(NAME).a" "$(lib)"
	install -m 644 crates/placemap-win32/include/*.h "$(headers)"
# A checkout cannot hold both spellings where the file system ignores case.
	cd "$(headers)" && for name in Windows.h WinBase.h Psapi.h BaseTsd.h; do \
		[ -e $$name ] || ln -s "$$(echo $$name | tr A-Z a-z)" $$name; done
	umask 022 && packaging/wrap-headers "$(headers)/as-windows"
	for name in $(PACKAGES); do $(call fill,packaging/$$name.in) >"$(lib)/pkgconfig/$$name" || exit; done
	install -m 644 packaging/placemap-config.cmake "$(lib)/cmake/placemap"
	sed 's/@VERSION@/$(VERSION)/' packaging/placemap-config-version.cmake.in \
		>"$(lib)/cmake/placemap/placemap-config-version.cmake"
	chmod 644 $(PACKAGES:%="$(lib)/pkgconfig/%") "$(lib)"/cmake/placemap/*

uninstall:
	rm -rf "$(headers)" "$(lib)/cmake/placemap"
	rm -f "$(DESTDIR)$(prefix)/bin/placemap" $(PACKAGES:%="$(lib)/pkgconfig/%") "$(lib)"/$(NAME).*
