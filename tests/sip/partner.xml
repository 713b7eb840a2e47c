<?xml version="1.0" encoding="UTF-8"?>
<!-- A partner that takes the group into its own, declares an emergency, and waits for the call to end. -->
<scenario name="partner">
  <send retrans="500"><![CDATA[
      INVITE sip:mcptt@city.example SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      From: <sip:mcptt@county.example>;tag=county
      To: <sip:mcptt@city.example>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Max-Forwards: 70
      Contact: <sip:focus@[local_ip]:[local_port]>;isfocus
      P-Asserted-Identity: <sip:mcptt@county.example>
      Content-Type: multipart/mixed;boundary="part"
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <m:mcpttinfo xmlns:m="urn:3gpp:ns:mcpttInfo:1.0"><m:mcptt-Params>
      <m:mcptt-request-uri><m:mcpttURI>sip:fire@a.example</m:mcpttURI></m:mcptt-request-uri>
      <m:mcptt-calling-group-id><m:mcpttURI>sip:flood@county.example</m:mcpttURI></m:mcptt-calling-group-id>
      </m:mcptt-Params></m:mcpttinfo>
      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 127.0.0.1
      s=-
      c=IN IP4 127.0.0.1
      t=0 0
      m=audio [sink] RTP/AVP 97
      a=rtpmap:97 AMR-WB/16000
      a=rtcp:[sink]
      m=application [sink] udp MCPTT
      a=fmtp:MCPTT mc_queueing

      --part--
  ]]></send>
  <!-- A 100 is passed over, so the INVITE is repeated until its 200 comes. -->
  <recv response="200" rrs="true"/>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [routes]
      From: <sip:mcptt@county.example>;tag=county
      To: <sip:mcptt@city.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Max-Forwards: 70
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      INVITE [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [routes]
      From: <sip:mcptt@county.example>;tag=county
      To: <sip:mcptt@city.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 INVITE
      Max-Forwards: 70
      Contact: <sip:focus@[local_ip]:[local_port]>;isfocus
      Content-Type: multipart/mixed;boundary="part"
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <m:mcpttinfo xmlns:m="urn:3gpp:ns:mcpttInfo:1.0"><m:mcptt-Params>
      <m:emergency-ind><m:mcpttBoolean>true</m:mcpttBoolean></m:emergency-ind>
      </m:mcptt-Params></m:mcpttinfo>
      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 127.0.0.1
      s=-
      c=IN IP4 127.0.0.1
      t=0 0
      m=audio [sink] RTP/AVP 97
      a=rtpmap:97 AMR-WB/16000
      a=rtcp:[sink]
      m=application [sink] udp MCPTT
      a=fmtp:MCPTT mc_queueing

      --part--
  ]]></send>
  <recv response="200"/>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [routes]
      From: <sip:mcptt@county.example>;tag=county
      To: <sip:mcptt@city.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 ACK
      Max-Forwards: 70
      Content-Length: 0
  ]]></send>
  <recv request="BYE"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
</scenario>
