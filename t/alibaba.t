#!/usr/bin/env perl

# The alibaba algorithm: every type, hash, time format and template variable.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5_hex);
use Digest::SHA qw(sha1_hex sha256_hex sha384_hex sha512_hex);
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my %digest = (md5 => \&md5_hex, sha1 => \&sha1_hex, sha256 => \&sha256_hex, sha384 => \&sha384_hex, sha512 => \&sha512_hex);
my %clock  = (
    decimal => sub { $_[0] },
    hex     => sub { sprintf '%08X', $_[0] },
    date    => sub { strftime '%Y%m%d%H%M', gmtime $_[0] },
);
my %type = (
    a  => { wire => '<P>?auth_key=<T>-nonce-7-<D>', clock => 'decimal', format => '[P]-[T]-[R]-[I]-[S]' },
    b  => { wire => '/<T>/<D><P>', clock => 'date', format => '[S][T][P]', hours => 8 },
    c1 => { wire => '/<D>/<T><P>' },
    c2 => { wire => '<P>?KEY1=<D>&KEY2=<T>' },
    f1 => { wire => '/<D>/<T><P>' },
    f2 => { wire => '<P>?sign=<D>&time=<T>' },
);

sub alibaba {
    my %link = (clock => 'hex', format => '[S][P][T]', hash => 'md5', ttl => 1800, hours => 0, query => '', link_defaults(@_));
    my ($time, $sent) = map { $clock{ $link{clock} }->($_ - $link{ttl} + $link{hours} * 3600) } @link{qw(expires sent_expires)};
    my $target = $link{path} . $link{query};
    my %value  = (S => $link{secret}, T => $time, P => $link{path}, Q => $target, E => escape($target), R => 'nonce', I => 7);
    my %field  = (P => $link{sent_path}, T => $sent, D => $digest{ $link{hash} }->($link{format} =~ s/\[(\w)\]/$value{$1}/gr));
    return $link{wire} =~ s/<(\w)>/$field{$1}/gr;
}

# Each case is a rule's options, and how its signer differs from the type's own.
my @cases = (
    (map { ["type: $_", $_] } sort keys %type),
    (map { ['type: AUTO', $_] } sort keys %type),
    (map { ['type: ' . substr($_, 0, 1), $_] } qw(c1 c2 f1 f2)),
    (map { my $hash = $_; map { ["hash: $hash", $_, hash => $hash] } qw(a b c1) } qw(sha1 sha256 sha384 sha512)),
    ['type: a, signField: sign', 'a', wire => '<P>?sign=<T>-nonce-7-<D>'],
    ['signField: sign', 'a', wire => '<P>?sign=<T>-nonce-7-<D>'],
    ['signField: sign', 'f2'],
    ['type: a, timeFormat: hex', 'a', clock => 'hex'],
    ['type: b, timeFormat: decimal', 'b', clock => 'decimal', hours => 0],
    ['type: b, utcOffset: -5', 'b', hours => -5],
    ['type: b, pathFormat: sig/ts', 'b', wire => '/<D>/<T><P>'],
    ['type: c1, pathFormat: TS/SIG', 'c1', wire => '/<T>/<D><P>'],
    ['type: c2, timeFormat: yyyyMMddHHmm', 'c2', clock => 'date'],
    ['type: f2, timeField: t, timeFormat: decimal', 'f2', wire => '<P>?sign=<D>&t=<T>', clock => 'decimal'],
    ['type: f2, timeField: t, ttl: 0', 'f2', wire => '<P>?sign=<D>&t=<T>', ttl => 0],
    ['type: a, signatureFormat: "x[I]:[R][S][[E]][T]"', 'a', format => 'x[I]:[R][S][[E]][T]'],
    ['type: c1, signatureFormat: "[S][Q][T]"', 'c1', format => '[S][Q][T]'],
);
my $rules = join '', map {"  - { path: /$_/, algorithm: alibaba, secret: right-secret, $cases[$_][0] }\n"} 0 .. $#cases;

# The machine's time zone must play no part.
local $ENV{TZ} = 'Pacific/Auckland';
my $t = SignedUrls::Nginx->new(main => 'env TZ;')->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: deny }
exceptions:
$rules
  - { path: /downloads, algorithm: alibaba, secret: downloads-secret }
  - { path: /q, algorithm: alibaba, type: f2, secret: right-secret, signatureFormat: "[S][Q][T]" }
  - { path: /e, algorithm: alibaba, type: f2, secret: right-secret, signatureFormat: "[S][E][T]" }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END

for my $number (0 .. $#cases) {
    my ($options, $type, @signer) = @{ $cases[$number] };
    $t->basics("$options, as $type", "/$number/a/file", sub { alibaba(%{ $type{$type} }, @signer, @_) });
}

my %downloads = (secret => 'downloads-secret', path => '/downloads/a.mp4');
$t->serve('/downloads/a.mp4', '/q/file', '/e/a b');
for my $type (qw(b c1)) {
    my $inner = sub { alibaba(%{ $type{$type} }, %downloads, path => '/a.mp4', @_) };
    is $t->body(alibaba(%{ $type{$type} }, %downloads)), '/downloads/a.mp4', "$type: the token first";
    is $t->body($_ . $inner->()), '/downloads/a.mp4', "$type: the token after $_" for '/downloads', '//%64ownloads';
    $t->verdict_is('/downloads' . $inner->(expires => time - 600), 'expired',       "$type after the path: expired");
    $t->verdict_is('/downloads' . $inner->(sent_path => '/b.mp4'), 'bad_signature', "$type after the path: another file");
    $t->verdict_is('/downloads/x' . $inner->(), 'missing', "$type: deeper down it is no token");
}

my $leading = alibaba(%{ $type{c1} }, %downloads);
$t->serve('/downloads/downloads/a.mp4');
is $t->body("/downloads$leading"), '/downloads/downloads/a.mp4', 'the format cannot tell in which of the two places a token was signed';
$t->verdict_is("/downloads$leading" =~ s{/downloads/a.mp4$}{/a.mp4}r, 'bad_signature', 'but what follows it is signed in both');

my $stored = '/downloads/' . 'a' x 32 . '/12345678/file';
$t->serve($stored);
is $t->body(alibaba(%{ $type{a} }, %downloads, path => $stored)), $stored, 'with a token in the query, the path holds none';

my $a = alibaba(%{ $type{a} }, %downloads, expires => 2_000_000_000);
is $t->verdict_is($a, 'valid', 'a time in the future')->{'x-expires'}, 2_000_000_000, 'expires a ttl after it';
$t->verdict_is($a =~ s/(\w{32})$/\U$1/r, 'valid', 'a digest in upper case');
$t->verdict_is($a =~ s/..$//r, 'malformed', 'a shortened digest');
$t->verdict_is($a =~ s/nonce/no-nce/r, 'malformed', 'a - in the nonce');
$t->verdict_is(alibaba(%{ $type{a} }, %downloads, format => '[P]-[T]---[S]', wire => '<P>?auth_key=<T>---<D>'), 'valid',
    'an empty nonce and user');
$t->verdict_is('/209902301200/' . md5_hex('downloads-secret209902301200/downloads/a.mp4') . '/downloads/a.mp4',
    'malformed', 'the 30th of February');

for (['/q/file', '[S][Q][T]'], ['/e/a%20b', '[S][E][T]']) {
    my $link = alibaba(path => $_->[0], format => $_->[1], query => '?x=1&y=%2F', wire => '<P>?x=1&sign=<D>&time=<T>&y=%2F');
    $t->verdict_is($link, 'valid', "$_->[1] with a query");
    $t->verdict_is($link =~ s/x=1/x=2/r, 'bad_signature', 'which it signs');
}

is run($COMMAND, 'check', $t->write('ttl.yaml' => "default: { algorithm: alibaba, secret: right-secret, ttl: $_->[0] }")->dir . '/ttl.yaml')->{exit} ? 'refused' : 'taken',
    $_->[1], "ttl: $_->[0]" for [630_720_000, 'taken'], [630_720_001, 'refused'];

$t->stop;
done_testing;
