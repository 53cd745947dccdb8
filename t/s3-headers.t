#!/usr/bin/env perl

# S3's signed headers, in the forms that AWS's PHP SDK and version 2 of its JavaScript SDK give them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::S3 qw(presign sigv4_put);

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: s3, region: eu-west-1, keys: [{ name: AKIDEXAMPLE, secret: right-secret }] }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
END

sub put {
    my ($target, @headers) = @_;
    return [$target, host => 's3.example.com', method => 'PUT', body => 'sent', headers => \@headers];
}

sub refused_for {
    my ($request, $status, $reason, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $seen = length $t->log;
    $t->request(@$request);
    return like substr($t->log, $seen), qr/refused: $status \([^)]*\Q$reason/, $name;
}

subtest 'a signed x-amz- header whose value is in the query' => sub {
    my @acl  = ('x-amz-acl' => 'private');
    my $link = sigv4_put(headers => [@acl], query => [@acl]);
    is $t->body(@{ put($link) }), '/media/a.txt', 'need not be sent';
    $t->verdict_is(put($link, 'X-Amz-Acl: private'), 'valid', 'may be sent');
    $t->verdict_is(put($link, 'x-amz-acl: public-read'), 'bad_signature', 'not with another value');
    $t->verdict_is(put($link, 'x-amz-acl:'), 'bad_signature', 'nor empty');
    $t->verdict_is(put($link, 'x-amz-acl: private', 'x-amz-acl: public-read'), 'bad_signature', 'nor with a second value');
    $t->verdict_is(put($link =~ s/=private/=public-read/r), 'bad_signature', 'the value in the query cannot be changed');
    $t->verdict_is(put($link =~ s/=private/=public-read/r, 'x-amz-acl: private'), 'bad_signature', 'even beside the right header');
    $t->verdict_is(put("$link&X-Amz-Acl=public-read"), 'bad_signature', 'or be given a second one');
    refused_for(put($link, 'x-amz-copy-source: /b'), malformed => 'not signed', 'another x-amz- header is refused');
    refused_for(put(sigv4_put(query => [@acl]), 'x-amz-acl: private'), malformed => 'not signed', 'as is one that only the query has');

    my $header_only = sigv4_put(headers => [@acl]);
    refused_for(put($header_only), bad_signature => 'is not in the request', 'a header that is not in the query must be sent');
    $t->verdict_is(put("$header_only&x-amz-acl=private"), 'bad_signature', 'and the client cannot move it there');
    my @digest = ('content-md5' => 'AAAA');
    refused_for(put(sigv4_put(headers => [@digest], query => [@digest])), bad_signature => 'is not in the request',
        'the query stands in for no other kind of header');

    for (
        ['a name in mixed case',   'x-amz-meta-Owner' => 'ann'],
        ['a name with an escape',  'x-amz-meta-a!b'   => 'ann'],
        ['a value with escapes',   'x-amz-tagging'    => "a=b+c&d=%20\xc3\xa9"],
        ['a value with spaces',    'x-amz-meta-title' => ' my  film '],
        ['an empty value',         'x-amz-meta-note'  => ''],
        ['a list of values',       'x-amz-meta-tag'   => 'a', 'x-amz-meta-tag' => 'b'],
        ['63 headers',             map { ("x-amz-meta-$_" => $_) } 1 .. 63],
    ) {
        my ($name, @headers) = @$_;
        $t->verdict_is(put(sigv4_put(headers => \@headers, query => \@headers)), 'valid', $name);
    }
    my @two = (@acl, 'x-amz-storage-class' => 'GLACIER');
    $t->verdict_is(put(sigv4_put(headers => \@two, query => \@two), 'x-amz-storage-class: GLACIER'), 'valid', 'one of two is sent');
    refused_for(put($link . '&x-amz-acl=a' x 64), malformed => 'more than 64 signed', 'a pile of values');
};

subtest 'an unsorted X-Amz-SignedHeaders' => sub {
    my @headers = ('x-amz-acl' => 'private', 'content-encoding' => 'gzip', 'content-disposition' => 'inline');
    my $link    = sigv4_put(headers => \@headers, query => [@headers[0, 1]], unsorted => 1);
    my @sent    = ('Content-Disposition: inline', 'Content-Encoding: gzip');
    like $link, qr/SignedHeaders=host%3Bx-amz-acl%3Bcontent-encoding%3Bcontent-disposition/, 'the link has one';
    $t->verdict_is(put($link, @sent, 'x-amz-acl: private'), 'valid', 'with every header sent');
    $t->verdict_is(put($link, @sent), 'valid', 'and with x-amz-acl left to the query');
    $t->verdict_is(put($link, 'Content-Disposition: gzip', 'Content-Encoding: inline'), 'bad_signature', 'values cannot be swapped');
    $t->verdict_is(put($link =~ s/host%3Bx-amz-acl/x-amz-acl%3Bhost/r, @sent), 'bad_signature', 'the order is signed');
    refused_for(put($link, $sent[0]), bad_signature => 'is not in the request', 'no header can be left out');
    refused_for(put($link, @sent, 'x-amz-copy-source: /b'), malformed => 'not signed', 'or added');
    refused_for(put($link =~ s/=host/=x-amz-acl%3Bhost/r, @sent), malformed => 'different names', 'a name cannot be repeated');
};

subtest "the body's hash" => sub {
    my $hash   = sha256_hex('sent');
    my @hash   = ('X-Amz-Content-Sha256' => $hash);
    my $reason = "signs the body's hash in X-Amz-Content-Sha256";
    my $link   = sigv4_put(payload => $hash, headers => [@hash], query => [@hash]);
    refused_for(put($link), malformed => $reason, 'as a signed header in the query');
    refused_for(put(sigv4_put(payload => $hash, query => [@hash])), malformed => $reason, 'in the query alone');
    refused_for(put(sigv4_put(payload => $hash, headers => [@hash]), "$hash[0]: $hash"), malformed => $reason, 'in a header alone');
    $t->verdict_is(put(sigv4_put(payload => $hash, query => [@hash], secret => 'wrong-secret')), 'bad_signature', 'is not blamed for a wrong secret');
    $t->verdict_is(put(sigv4_put(query => [@hash])), 'valid', 'is only a parameter if the link signs UNSIGNED-PAYLOAD');
    like run($COMMAND, qw(verify --method PUT --config), $t->dir . '/policy.yaml', "http://s3.example.com$link")->{out},
        qr/\Q$reason/, 'verify names it too';
};

subtest 'an old link is expired only if nothing else is wrong' => sub {
    my @old = (date => time - 5000);
    $t->verdict_is(put(sigv4_put(@old)), 'expired', 'nothing else');
    my $abroad = $t->verdict_is(put(sigv4_put(@old, region => 'auto')), 'out_of_scope', 'another region');
    is $abroad->{'x-expires'}, $old[1] + 600, 'which still shows its expiry';
    $t->verdict_is(put(sigv4_put(@old), 'x-amz-acl: private'), 'malformed', 'a header that is not signed');
    $t->verdict_is(put(sigv4_put(@old) =~ s/a\.txt/b.txt/r), 'bad_signature', 'another file');
};

$t->stop;
done_testing;
