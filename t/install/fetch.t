#!/usr/bin/env perl

# What scripts/build --fetch accepts from a server, and what it refuses. nginx and cargo are stand-ins.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib", "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use Test::More;

use Checkout;
use Mirror;
use SignedUrls::Nginx;

my $mirror = Mirror->new;
my ($key, $stranger) = map { $mirror->key($_) } qw(signer stranger);
$mirror->publish($key);
my $file = $mirror->release('1.28.3', source_tree('1.28.3'));
my $good = slurp($file);
my $sum  = sha256_hex($good);
$mirror->sign($file, $key);

sub refused {
    my ($words, $message, $name, $pinned) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $checkout = $mirror->checkout($pinned // $key);
    $checkout->refuses(['--fetch', @$words], $message, $name);
    return is_deeply [glob $checkout->dir . '/target/fetched/*'], [], "$name: nothing is kept";
}

subtest 'it asks first' => sub {
    my $checkout = $mirror->checkout($key);
    my $answer   = sub { $checkout->command({ input => "$_[0]\n" }, qw(script -qec), $checkout->dir . '/scripts/build', '/dev/null') };
    $checkout->refuses([], qr{source of nginx/1\.28\.3\. Run scripts/build --fetch}, 'no terminal');
    $checkout->refuses(['--fetsh'], qr/usage/, 'a wrong flag');
    is $answer->($_)->{exit}, 1, "the answer '$_'" for 'n', '';
    is $mirror->requests, 0, 'nothing was downloaded';
    like $answer->('y')->{out}, qr{Fetch http://127\S+/nginx-1\.28\.3\.tar\.gz\? .*==> built}s, "the answer 'y'";
};

subtest 'a good signature' => sub {
    my $checkout = $mirror->checkout($key);
    my $home     = $checkout->dir . '/gnupg';
    like $checkout->builds(['--fetch', "GNUPGHOME=$home"], 'it builds'), qr/good signature by $key/, 'and names the key';
    ok !-e $home, "the user's keyring is not used";
    my $requests = $mirror->requests;
    $checkout->builds([], 'the next build needs no --fetch');
    is $mirror->requests, $requests, 'and no download';
    $checkout->refuses(['--fetch', 'NGINX_SOURCE_SHA256=' . '0' x 64], qr/SHA-256 of \S+ is $sum/, 'a checksum applies to what was kept');
    $mirror->checkout($key)->nginx(version => 'nginx version: nginx/1.28.3 (a build name)')
        ->builds(['--fetch', 'NGINX_DOWNLOAD_URL=' . $mirror->base . '/download/'], 'a build name, and a slash after the URL');
};

subtest 'a bad download' => sub {
    put($file, "$good\0");
    refused([], qr/does not match its signature/, 'tampered');
    put($file, substr $good, 0, -20);
    refused([], qr/does not match its signature/, 'a truncated file');
    refused(['NGINX_DOWNLOAD_URL=' . $mirror->base . '/cut'], qr/could not download \S+\.tar\.gz$/m, 'a transfer cut short');
    unlink $file;
    refused([], qr/404.*could not download \S+\.tar\.gz$/ms, 'no such release');

    $mirror->sign($mirror->release('1.28.3', source_tree('1.26.0')), $key);
    refused([], qr{holds nginx/1\.26\.0, not nginx/1\.28\.3}, 'another release, well signed, under this name');
    $mirror->sign(put($file, 'an announcement'), $key);
    refused([], qr/could not unpack/, 'another file, well signed');
    put($file, $good);
};

subtest 'a bad signature' => sub {
    $mirror->sign($file, $stranger);
    refused([], qr{signed by a key that is not in http\S+/keys}, 'an unknown signer');
    $mirror->publish($key, $stranger);
    refused([], qr/signed by $stranger, which is not one of nginx's/, 'a signer whose key the server offers');
    $mirror->gpg(qw(--local-user), $key, '--output', "$file.asc", '--clearsign', put("$file.txt", 'a mail'));
    refused([], qr/is not a signature of/, 'a signed text in place of the signature');
    put("$file.asc", '<html>');
    refused([], qr/is not a signature of/, 'a page in place of the signature');
    unlink "$file.asc";
    refused([], qr/could not download the signature.*NGINX_SOURCE_SHA256/, 'no signature');
};

subtest 'a checksum, with no signature there' => sub {
    $mirror->checkout($key)->builds(['--fetch', "NGINX_SOURCE_SHA256=$_"], 'the right one') for $sum, uc $sum;
    refused(['NGINX_SOURCE_SHA256=' . 'a' x 64], qr/is $sum, and NGINX_SOURCE_SHA256 is a{64}/, 'a wrong one');
    refused(['NGINX_SOURCE_SHA256=abc'], qr/not 64 hexadecimal digits/, 'a short one');
};

subtest "a key's life" => sub {
    my $old = $mirror->key('old', '1y', '--faked-system-time=20200101T000000');
    $mirror->sign($file, $old, '--faked-system-time=20200601T000000');
    $mirror->publish($old);
    $mirror->checkout($old)->builds(['--fetch'], 'a key that has expired since');

    $mirror->gpg('--quick-add-key', $key, qw(ed25519 sign));
    $mirror->sign($file, $key);
    $mirror->publish($key);
    $mirror->checkout($key)->builds(['--fetch'], 'a subkey of a pinned key');

    $mirror->revoke($key);
    $mirror->publish($key);
    refused([], qr/has been revoked/, 'a subkey of a revoked key');
};

subtest "a fork never gets nginx.org's source" => sub {
    my $requests = $mirror->requests;
    my %forks    = (
        'freenginx/1.28.3'   => 'nginx version: freenginx/1.28.3',
        'openresty/1.28.3.1' => 'nginx version: openresty/1.28.3.1',
        'Tengine/3.1.0'      => "Tengine version: Tengine/3.1.0\nnginx version: nginx/1.28.3",
    );
    $mirror->checkout($key)->nginx(version => $forks{$_})->refuses(['--fetch'], qr/is \Q$_\E, whose source is not/, $_) for sort keys %forks;
    $mirror->checkout($key)->nginx(version => 'Angie version: Angie/1.10.0')->refuses(['--fetch'], qr/does not build for Angie/, 'Angie');
    is $mirror->requests, $requests, 'nothing was downloaded';
};

$mirror->stop;
done_testing;
