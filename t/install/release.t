#!/usr/bin/env perl

# The names, checksums and tag of a release. What builds is a stand-in here, and has its own tests.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib", "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use Test::More;

use Checkout;
use SignedUrls::Nginx;

my ($version) = succeed($COMMAND, '--version') =~ /(\S+)$/;
my $checkout  = Checkout->new(NGINX_SOURCE_DIR => source_tree('1.28.3'));
my $dir       = $checkout->dir;
sub release { return $checkout->command("$dir/scripts/release", @_) }

sub refused {
    my ($arguments, $message) = @_;
    my $result = release(@$arguments);
    return like "$result->{exit} $result->{err}", qr/^1 .*$message/s, "release @$arguments is refused";
}

is release(check => "v$version")->{exit}, 0, "the tag v$version";
refused([check => $_], qr/Cargo\.toml's version makes it v\Q$version\E$/) for $version, "v$version-rc1", 'v0.0.1';
refused($_, qr/usage/) for [], ['check'], ['modules'];
refused(['sums'], qr/has no file/);

$checkout->program(uname => 'echo x86_64')->program(getconf => 'echo glibc 2.36');
is release('module')->{exit}, 0, 'a module on glibc';
put("$dir/scripts/package", "#!/bin/sh\necho package >dist/libnginx-mod-http-signed-urls_${version}_amd64.deb\n");
is release('package')->{exit}, 0, 'a package';

$checkout->program(uname => 'echo aarch64')->program(getconf => 'exit 1')->program(ldd => 'echo "musl libc (aarch64)" >&2; exit 1');
is release('module')->{exit}, 0, 'a module on musl';
$checkout->program(ldd => 'exit 1');
refused(['module'], qr/neither glibc nor musl/);
$checkout->program(getconf => 'echo glibc 2.41')->nginx(refusal => 'no');
refused(['module'], qr/does not load/);

my $system = succeed(qw(sh -c), '. /etc/os-release; printf %s "$ID${VERSION_ID:-$VERSION_CODENAME}"');
my %files  = (
    "libnginx-mod-http-signed-urls-$version-$system-nginx1.28.3-glibc2.36-x86_64.deb" => "package\n",
    map { ("ngx_http_signed_urls_module-$version-nginx1.28.3-$_.so" => "--with-compat\n", "signed-urls-$version-nginx1.28.3-$_" => "new\n") }
        qw(glibc2.36-x86_64 musl-aarch64),
);
is release('sums')->{exit}, 0, "checksums, $_" for qw(once twice);
is_deeply [sort map {s{.*/}{}r} glob "$dir/dist/release/*"], [sort 'SHA256SUMS', keys %files], 'the names';
is_deeply [sort split /\n/, $checkout->dist('release/SHA256SUMS')], [sort map { sha256_hex($files{$_}) . "  $_" } keys %files], 'the checksums';
done_testing;
