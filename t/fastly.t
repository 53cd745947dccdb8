#!/usr/bin/env perl

# Fastly's tokens.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha1_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<"END")->start(<<'END');
default: &fastly { algorithm: fastly, secret: ${\ base64('right-secret')} }
exceptions:
  - { <<: *fastly, path: /named/, signField: t }
  - { <<: *fastly, path: /query/, signQuery: true }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END

sub fastly {
    my %link = link_defaults(@_);
    return "$link{sent_path}?token=$link{sent_expires}_" . hmac_sha1_hex("$link{path}$link{expires}", $link{secret});
}

$t->basics(fastly    => '/v/a/file',     \&fastly);
$t->basics(signField => '/named/a/file', sub { fastly(@_) =~ s/token=/t=/r });
$t->verdict_is(fastly(path => '/v/a/file') =~ s/_(.*)/_\U$1/r, 'valid', 'upper-case hex');
$t->verdict_is(fastly(path => '/v/a/file') =~ s/..$//r, 'malformed', 'a shortened signature');
$t->verdict_is(fastly(path => '/v/a/file9') =~ s/9\?token=/?token=9/r, 'malformed', 'a digit cannot move into the time');

$t->basics(signQuery => '/query/a/file', \&fastly);
$t->verdict_is(fastly(path => '/v/a/file') . '&w=1', 'valid', 'the query is not signed by default');
my $link = fastly(path => '/query/a/file?w=1', sent_path => '/query/a/file');
is $t->verdict_is("$link&w=1", 'valid', 'a signed query')->{'x-uri'}, '/query/a/file?w=1', 'which stays';
$t->verdict_is($link =~ s/\?/?w=1&/r, 'valid', 'on either side of the token');
$t->verdict_is("$link$_", 'bad_signature', "'$_' in its place") for '', '&w=2', '&w=1&h=1';
$t->verdict_is($link =~ s/\?/%3Fw=1?/r, 'bad_signature', 'it cannot move into the name');

$t->stop;
done_testing;
